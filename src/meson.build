cc = meson.get_compiler('c')
if not cc.compiles('typedef float four __attribute__((vector_size(16)));', name: 'vector types')
  error('The kernels use GNU vector types. Build with GCC or Clang (clang-cl on Windows).')
endif

libm = cc.find_library('m', required: false)

# name: bytes in a vector, compiler flags
vector_paths = {'portable': [16, []]}
dispatch_flags = []
if host_machine.cpu_family() == 'x86_64'
  vector_paths += {
    'avx2': [32, ['-mavx2', '-mfma']],
    'avx512': [64, ['-mavx512f', '-mavx512vl', '-mavx512dq', '-mfma']],
  }
  dispatch_flags += '-DRLM_X86'
  if get_option('emulate_avx512')
    vector_paths += {'avx512': [64, vector_paths['avx2'][1]]}
    dispatch_flags += '-DRLM_EMULATE_AVX512'
  endif
endif

# Neither flag reorders a sum: they allow fused multiply-adds and vector square roots.
math_flags = cc.get_supported_arguments('-ffp-contract=fast', '-fno-math-errno', '-Wno-psabi')
# -O3 only unrolls more, and triples the build.
optimization = get_option('optimization') == '1' ? '1' : '2'
variants = []
foreach path, spec : vector_paths
  foreach bits : [32, 64]
    name = '@0@_f@1@'.format(path, bits)
    variants += static_library(
      name,
      'kernels/variant.c',
      c_args: math_flags + spec[1] + [
        '-DVARIANT=rlm_' + name,
        '-DVECTOR_BYTES=@0@'.format(spec[0]),
        '-DREAL_BITS=@0@'.format(bits),
      ],
      override_options: ['optimization=' + optimization],
      pic: true,
    )
  endforeach
endforeach
kernels = static_library(
  'kernels', 'kernels/dispatch.c', c_args: dispatch_flags, link_whole: variants, pic: true,
)

# The sources sit in the folders of their package, which is how Cython resolves a cimport.
cython_flags = [
  '-Xboundscheck=False', '-Xwraparound=False', '-Xcdivision=True', '-Xinitializedcheck=False',
]
modules = [
  'assembly', 'blas', 'blocks', 'cg', 'cholesky', 'colouring', 'columns', 'compressed',
  'connectivity', 'contraction', 'copula', 'dispatch', 'factors', 'gauge', 'gibbs', 'losses',
  'memory', 'pattern', 'reduced', 'refit', 'rlm_pool', 'sampling', 'scan', 'segre', 'sorting',
  'stacks', 'supernodal', 'tangent', 'vocabulary',
]
foreach module : modules
  py.extension_module(
    module,
    'rlm/_core' / module + '.pyx',
    module == 'rlm_pool' ? 'pool/pool.c' : [],
    cython_args: cython_flags + [
      '--module-name', 'rlm._core.' + module, '-I', meson.current_source_dir(),
    ],
    include_directories: ['kernels', 'pool'],
    link_with: module == 'dispatch' ? kernels : [],
    dependencies: libm,
    subdir: 'rlm/_core',
    install: true,
  )
endforeach
