//! The vocabulary that every other crate shares. Nothing here does I/O or reads a clock.

mod access;
mod address;
mod change;
mod limits;
mod message;
mod outcome;
mod presence;
mod service;
mod target;
mod topic;

pub use access::{AccessRule, AccessRuleError};
pub use address::{Address, AddressError, Scheme};
pub use change::{Change, ChangeState};
pub use limits::Limits;
pub use message::{Abilities, Content, Event, Message, SpoolRefusal};
pub use outcome::{Fate, Outcome};
pub use presence::{ConnectionId, Fence, NodeId, NodeIdError, Presence, Route};
pub use service::{ServiceName, ServiceNameError};
pub use target::{Pattern, Target, TopicName};
pub use topic::{Position, Publication};
