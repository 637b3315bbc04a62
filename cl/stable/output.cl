// What a kernel may be asked to write, numbered as on the host.
enum { PDF, LOGPDF, CDF, LOGCDF, SF, LOGSF };
