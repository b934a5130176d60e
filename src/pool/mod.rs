//! The pool file, labels and membership.

pub mod file;
pub mod settings;
