//! What the node and the router both need to be servers.

pub mod admin;
pub mod http;
pub mod link;
mod listener;

pub mod metrics;
mod outage;
pub mod password;
pub mod process;
mod proxy;
mod secret;
mod stream;
pub mod telemetry;
pub mod text;
pub mod tls;
pub mod trace;

pub use listener::{Accepted, BindError, Identified, Listener};
pub use outage::OutageLog;
pub use secret::Secret;
pub use stream::Stream;
