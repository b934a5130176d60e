//! The codes against the theorems of *On the Locality of Codeword Symbols*, and against a brute-force oracle.

mod analysis;
mod building;
mod commands;
mod hall;
mod oracle;
mod planner;
mod repairs;
mod structure;
