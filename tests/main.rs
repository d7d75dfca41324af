//! Black-box tests of real processes with real Redis, and the contract suite for both stores.
//!
//! They are one binary, to keep builds short. `tests/run` installs what they need and runs them.

#![allow(clippy::unwrap_used, reason = "a test's helpers may panic as freely as the test")]

mod api;
mod calls;
mod channel;
mod confirmation;
mod delivery;
mod device_change;
mod draining;
mod exposure;
mod faults;
mod lime;
mod mailboxes;
mod matssocket;
mod node_faults;
mod pcp;
mod presence;
mod redis_deployments;
mod redis_faults;
mod revocation;
mod rig;
mod settings;
mod spools;
mod startup;
mod store;
mod telemetry;
mod tls;
mod tokens;
mod tools;
mod topics;
mod watch;
