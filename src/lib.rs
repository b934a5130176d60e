//! A FUSE file system that stripes files over directories with a locally repairable code.

pub mod code;
