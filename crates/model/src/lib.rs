//! The vocabulary that every other crate shares. Nothing here does I/O or reads a clock.

mod access;
mod address;
mod change;
mod format;
mod limits;
mod live;
mod message;
mod outcome;
mod presence;
mod reception;
mod service;
mod target;
mod topic;
mod write;

pub use access::{AccessRule, AccessRuleError};
pub use address::{Address, AddressError, Scheme, fold_case};
pub use change::{Change, ChangeState};
pub use format::{Abilities, Format};
pub use limits::{Limits, Rate};
pub use live::Live;
pub use message::{Content, Event, Message, Notice, SpoolRefusal, header};
pub use outcome::{Fate, Outcome};
pub use presence::{ConnectionId, Fence, NodeId, NodeIdError, Presence, Route, SessionFacts};
pub use reception::Reception;
pub use service::{ServiceName, ServiceNameError};
pub use target::{Pattern, Target, TopicName};
pub use topic::{Position, Publication};
pub use write::{Write, Written};
