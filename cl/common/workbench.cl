<% lanes = width if width > 1 else "" %>\
// What `stoclib.run_kernel` puts before a user's kernel. These names are public.
% if real == "double":
#pragma OPENCL EXTENSION cl_khr_fp64 : enable
% endif
typedef ${real} real;
typedef ${real}${lanes} vreal;
#define WIDTH ${width}
% if group:
#define GROUP ${group}
% endif
% if width > 1:
#define LOAD(pointer) vload${width}(0, pointer)
#define STORE(value, pointer) vstore${width}(value, 0, pointer)
% else:
#define LOAD(pointer) (*(pointer))
#define STORE(value, pointer) (*(pointer) = (value))
% endif
