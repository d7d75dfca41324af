//! The router. It sees addresses and messages, never a client protocol's frames.
//!
//! As *outbound router* it takes sends from the `api`, and `dispatch` resolves each target to a node
//! of the `cluster`. As *inbound relay* it writes what clients send to a `spool`, from which
//! backends consume, and its `relay` passes on what they send to each other.

mod api;
mod batcher;
mod cluster;
mod config;
mod dispatch;
mod keys;
mod lifecycle;
mod metrics;
mod relay;
mod router;
mod spool;
mod watch;

pub use config::{Role, RouterConfig};
pub use keys::{ApiKey, Right};
pub use lifecycle::RouterListeners;
pub use router::Router;
