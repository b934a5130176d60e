//! How a running daemon is reached, and how it reports.

pub mod alert;
pub mod logging;
pub mod mounts;
