//! What the node and the router both need to be servers.

pub mod admin;
pub mod http;
pub mod link;
mod listener;
pub mod logging;
pub mod metrics;
mod outage;
pub mod process;
mod secret;
pub mod tls;

pub use listener::{BindError, Listener};
pub use outage::OutageLog;
pub use secret::Secret;
