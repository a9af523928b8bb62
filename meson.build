project(
  'riemannian-lm',
  'c', 'cython',
  version: '0.1.0',
  license: 'MIT',
  meson_version: '>=1.1',
  default_options: ['buildtype=release', 'c_std=gnu11'],
)

py = import('python').find_installation(pure: false)

subdir('src')
install_subdir(
  'rlm',
  install_dir: py.get_install_dir(),
  exclude_directories: [
    '__pycache__',
    '_bench/__pycache__',
    '_cli/__pycache__',
    '_completion/__pycache__',
    '_completion/fit/__pycache__',
    '_completion/model/__pycache__',
    '_completion/problem/__pycache__',
    '_completion/selection/__pycache__',
    '_completion/steps/__pycache__',
    '_core/__pycache__',
    '_data/__pycache__',
    '_fitting/__pycache__',
    '_io/__pycache__',
    '_io/formats/__pycache__',
    '_io/tables/__pycache__',
    '_manifolds/__pycache__',
    '_posterior/__pycache__',
    '_posterior/factors/__pycache__',
    '_posterior/tables/__pycache__',
    '_solvers/__pycache__',
    '_tensors/__pycache__',
  ],
)
