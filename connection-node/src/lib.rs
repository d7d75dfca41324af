//! The connection node: holds client sockets, speaks their protocols and publishes their presence.
//! It keeps nothing that its death would lose.
//!
//! A socket comes in through `listen`, if the `door` lets it, and becomes a `wire`, on which the `driver` runs a protocol's
//! session. Logging in (`presence`) puts a `client` in the `registry`, where routers reach it over
//! `links`. What it sends goes up through the `uplink`.

mod adapters;
mod auth;
mod client;
mod config;
mod door;
mod driver;
mod lifecycle;
mod links;
mod listen;
mod metrics;
mod node;
mod pace;
mod presence;
mod registry;

mod topics;
mod transport;
mod uplink;
mod wire;

pub use auth::{AuthConfig, AuthError, Authenticator};
pub use config::{LimeSettings, NodeConfig};
pub use links::LinkCredentials;
pub use listen::NodeListeners;

pub use node::Node;
