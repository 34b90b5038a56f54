find_package(Python REQUIRED COMPONENTS Interpreter)
# Not find_package(Torch): on a CUDA build of torch it insists on a CUDA toolkit.
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import importlib.util as u; print(u.find_spec('torch').submodule_search_locations[0])"
  OUTPUT_VARIABLE torch_dir OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
# pip's isolated builds put torch somewhere new each time, so its place is never cached.
find_library(torch_cpu torch_cpu PATHS "${torch_dir}/lib" NO_DEFAULT_PATH NO_CACHE REQUIRED)
# Conda's torch links to libraries in the environment's lib, and keeps its headers beside that.
file(REAL_PATH "${torch_cpu}" torch_real)
cmake_path(GET torch_real PARENT_PATH torch_lib)
find_path(torch_include torch/csrc/stable/library.h
          PATHS "${torch_dir}/include" "${torch_lib}/../include" NO_DEFAULT_PATH NO_CACHE REQUIRED)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
# Multiply-adds are fused only where the source asks, so rounding is not the optimiser's choice.
add_compile_options(
  "$<$<COMPILE_LANGUAGE:CXX>:-Wall;-Wextra;-Wno-psabi;-ffp-contract=off;-fno-math-errno>"
  "$<$<COMPILE_LANGUAGE:CUDA>:--fmad=false>")
include_directories(.)

function(add_op_library name)
  add_library(${name} MODULE ${ARGN})
  set_target_properties(${name} PROPERTIES PREFIX "" SUFFIX ".so")
  target_include_directories(${name} SYSTEM PRIVATE "${torch_include}")
  target_compile_definitions(${name} PRIVATE TORCH_TARGET_VERSION=0x020a000000000000)
  target_link_libraries(${name} PRIVATE "${torch_cpu}")
  install(TARGETS ${name} DESTINATION memtorch_eqprop/ops)
endfunction()

file(GLOB sources CONFIGURE_DEPENDS
     cpu/*.cpp cpu/programming/*.cpp cpu/relaxation/*.cpp cpu/training/*.cpp bindings/*.cpp)
add_op_library(_kernels ${sources})

# The vector loops are written once and compiled for each instruction set.
function(add_instruction_set name)
  add_library(${name} OBJECT cpu/simd/table.cpp)
  target_compile_definitions(${name} PRIVATE MEMTORCH_ISA=${name})
  target_compile_options(${name} PRIVATE ${ARGN})
  target_link_libraries(_kernels PRIVATE ${name})
endfunction()

add_instruction_set(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_instruction_set(avx2 -mavx2 -mfma)
  option(MEMTORCH_EMULATE_AVX512 "Build the AVX-512 loops for any processor, to test them" OFF)
  if(MEMTORCH_EMULATE_AVX512)
    add_instruction_set(avx512 -mfma -D__AVX512F__
                        -include "${CMAKE_CURRENT_SOURCE_DIR}/cpu/simd/emulated.h")
    target_compile_definitions(_kernels PRIVATE MEMTORCH_EMULATE_AVX512)
  else()
    add_instruction_set(avx512 -mavx512f -mavx512dq -mfma)
  endif()
endif()

add_subdirectory(cuda)
