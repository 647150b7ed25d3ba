cmake_minimum_required(VERSION 3.14)
project(ring C)

add_library(ring src/ring.c src/lines.c)
target_include_directories(ring PUBLIC include)

enable_testing()
add_executable(test_ring tests/test_ring.c)
target_link_libraries(test_ring ring)
foreach(name
    starts_empty keeps_order refuses_overflow peeks_without_taking drops_oldest reuses_space_after_reads
    writes_across_the_end reads_across_the_end reads_one_line waits_for_the_line_end strips_carriage_return
    reads_a_line_across_the_end)
  add_test(NAME ${name} COMMAND test_ring ${name})
endforeach()
