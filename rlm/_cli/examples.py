"""The end of `rlm --help`: one example of each job."""

EXAMPLES = """\
examples:
  Fill the empty cells of a table:
    rlm complete table.csv --output filled.csv

  Fill them, with a 90% interval in filled-low.csv and filled-high.csv:
    rlm complete table.csv --posterior --interval 0.9 --output filled.csv

  Learn from ratings, with a user, an item and a rating on each line:
    rlm complete ratings.csv --model ratings.rlm

  Predict from that model, for the user and the item on each line of a file:
    rlm predict ratings.rlm pairs.csv --output predicted.csv

  Learn from clicks or purchases, and list five new items for each user:
    rlm complete clicks.csv --implicit --model clicks.rlm
    rlm predict clicks.rlm --top 5 --output lists.csv

  Fill the gaps in series, with a row for each time, and forecast 24 more rows:
    rlm complete readings.csv --series --forecast 24 --output extended.csv

  Decompose a tensor into three terms:
    rlm cp tensor.npy --rank 3 --model terms.rlm

  Race two methods on a made-up problem:
    rlm bench --shape 100,80 --rank 3 --methods rlm,rcg

For all the options of a command, run: rlm COMMAND --help
"""
