cmake_minimum_required(VERSION 3.16)
project(consumer CXX)
set(CMAKE_CXX_STANDARD 11)
add_compile_options(-Wall -Wextra -Wpedantic -Werror)

find_package(hashkv REQUIRED)
add_executable(app-static app.cpp)
target_link_libraries(app-static PRIVATE hashkv::static)

# The test appends the sample of docs/c.md, which builds `app` with the shared library.
