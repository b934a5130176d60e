//! The codes against the theorems of *On the Locality of Codeword Symbols*, and against a brute-force oracle.

mod building;
mod oracle;
mod repairs;
