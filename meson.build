project(
  'riemannian-lm',
  'c', 'cython',
  version: '0.2.0',
  license: 'MIT',
  meson_version: '>=1.2',
  default_options: ['buildtype=release', 'c_std=gnu11'],
)

py = import('python').find_installation(pure: false)

subdir('src')

# install_subdir takes no patterns, so Python lists what is not source. Unlike a list of the
# sources, this lets an editable install see a new file at once.
list_strays = '''
import pathlib, sys
package = pathlib.Path(sys.argv[1])
for path in package.rglob("*"):
    is_folder = path.is_dir() and path.name != "__pycache__"
    is_source = path.suffix in (".py", ".pyi", ".typed")
    if path.name.startswith(".") or not (is_folder or is_source):
        print(path.relative_to(package))
'''
strays = run_command(
  py, '-c', list_strays, meson.current_source_dir() / 'rlm', check: true,
).stdout().splitlines()
install_subdir(
  'rlm', install_dir: py.get_install_dir(), exclude_directories: strays, exclude_files: strays,
)
