<%!
    from stoclib.runtime.records import enumeration
    from stoclib.stable.launches import Quantity
%>\
// What a kernel may be asked to write. Each quantity is followed by its logarithm.
${enumeration(Quantity)}

FUNCTION bool is_logarithm(int quantity) { return quantity % 2; }
FUNCTION bool is_density(int quantity) { return quantity == PDF || quantity == LOGPDF; }
FUNCTION bool is_upper_tail(int quantity) { return quantity == SF || quantity == LOGSF; }
