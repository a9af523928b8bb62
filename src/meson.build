cc = meson.get_compiler('c')
if not cc.compiles('typedef float four __attribute__((vector_size(16)));', name: 'vector types')
  error('The kernels use GNU vector types. Build with GCC or Clang (clang-cl on Windows).')
endif

# GCC does not align AVX's vectors on the stack of 64-bit Windows (its bug 54412), so the assembler
# must not assume that it has.
stack_flags = []
if host_machine.system() == 'windows' and cc.get_id() == 'gcc'
  stack_flags += '-Wa,-muse-unaligned-vector-move'
  if not cc.has_argument(stack_flags[0])
    error('On Windows, GCC needs binutils 2.38 or later. Update it, or set CC=clang-cl.')
  endif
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

# Neither -f flag reorders a sum: they allow fused multiply-adds and vector square roots.
gnu_flag = cc.get_id() == 'clang-cl' ? '/clang:' : ''
kernel_flags = stack_flags + cc.get_supported_arguments(
  gnu_flag + '-ffp-contract=fast', gnu_flag + '-fno-math-errno', '-Wno-psabi',
)
# -O3 only unrolls more, and triples the build.
optimization = get_option('optimization') in ['g', '1'] ? get_option('optimization') : '2'
variants = []
foreach path, spec : vector_paths
  # name: bits in a number, bytes in a vector
  shapes = {'f32': [32, spec[0]], 'f64': [64, spec[0]]}
  if path == 'avx512'
    shapes += {'half_f32': [32, 32]}
  endif
  foreach suffix, shape : shapes
    name = path + '_' + suffix
    variants += static_library(
      name,
      'kernels/variant.c',
      c_args: kernel_flags + spec[1] + [
        '-DVARIANT=rlm_' + name,
        '-DREAL_BITS=@0@'.format(shape[0]),
        '-DVECTOR_BYTES=@0@'.format(shape[1]),
        path == 'avx512' and shape[0] == 32 ? '-DRLM_WIDE' : '-URLM_WIDE',
      ],
      override_options: ['optimization=' + optimization],
      pic: true,
    )
  endforeach
  if path != 'avx512'
    variants += static_library(
      path + '_series',
      'kernels/series/variant.c',
      c_args: kernel_flags + spec[1] + ['-DVARIANT=rlm_@0@_series'.format(path)],
      override_options: ['optimization=' + optimization],
      pic: true,
    )
  endif
endforeach
kernels = static_library(
  'kernels', 'kernels/dispatch.c', c_args: dispatch_flags, link_whole: variants, pic: true,
)

# Cython's support code, above all for memoryviews, is most of what it writes for a module. Here it
# is compiled once, and the modules import it.
cython = meson.get_compiler('cython')
if cython.version().version_compare('<3.1')
  error('The build needs Cython 3.1 or later.')
endif
py.extension_module(
  '_cyutility',
  custom_target(
    output: '_cyutility.c',
    command: [cython.cmd_array(), '-3', '--generate-shared', '@OUTPUT@'],
  ),
  subdir: 'rlm/_core',
  install: true,
)

cython_flags = [
  '-3', '--fast-fail', '--shared', 'rlm._core._cyutility',
  '-Xboundscheck=False', '-Xwraparound=False', '-Xcdivision=True', '-Xinitializedcheck=False',
]
list_declarations = '''
import glob, sys
print(*sorted(glob.glob("rlm/_core/*.pxd", root_dir=sys.argv[1])))
'''
declarations = run_command(
  py, '-c', list_declarations, meson.current_source_dir(), check: true,
).stdout().split()

# Cython takes longer to start than to translate a module, so one run translates a whole group.
# An edit translates its group again. A new module may join any group.
groups = [
  ['supernodal', 'compressed', 'colouring', 'stacks', 'segre', 'contraction', 'streams'],
  ['blas', 'dispatch', 'memory', 'rlm_pool', 'columns', 'scan', 'sorting', 'vocabulary', 'ranking'],
  ['blocks', 'connectivity', 'factors', 'losses', 'pattern', 'refit', 'sampling', 'inference'],
  ['assembly', 'cg', 'cholesky', 'gauge', 'reduced', 'tangent', 'copula', 'gibbs', 'variances'],
  ['filters', 'smoothing', 'cells', 'numerals'],
]
foreach group : groups
  sources = []
  outputs = []
  foreach module : group
    sources += 'rlm/_core' / module + '.pyx'
    outputs += module + '.c'
  endforeach
  translated = custom_target(
    input: sources,
    output: outputs,
    depend_files: declarations,
    command: [cython.cmd_array(), cython_flags, '--output-file', '@OUTDIR@', '@INPUT@'],
  )
  foreach index : range(group.length())
    module = group[index]
    py.extension_module(
      module,
      translated[index],
      module == 'rlm_pool' ? 'pool/pool.c' : [],
      include_directories: ['kernels', 'pool'],
      link_with: module == 'dispatch' ? kernels : [],
      dependencies: module == 'rlm_pool' ? [libm, dependency('threads')] : libm,
      subdir: 'rlm/_core',
      install: true,
    )
  endforeach
endforeach
