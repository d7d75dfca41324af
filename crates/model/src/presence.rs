//! Who is connected where.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;
use std::time::SystemTime;

use uuid::Uuid;

use crate::{Address, Reception};

/// One run of one node. A restarted node has a new id, so nothing of its former self can be
/// mistaken for its own.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct NodeId(Arc<str>);

impl NodeId {
    /// An id for a node called `name`, made unique by `nonce`.
    pub fn new(name: &str, nonce: Uuid) -> Result<Self, NodeIdError> {
        format!("{name}-{:012x}", nonce.as_u64_pair().1 & 0xffff_ffff_ffff).parse()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for NodeId {
    type Err = NodeIdError;

    fn from_str(text: &str) -> Result<Self, NodeIdError> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b'.');
        let valid = (1..=77).contains(&text.len()) && text.bytes().all(allowed);
        valid.then(|| Self(text.into())).ok_or(NodeIdError)
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a node's name is at most 64 letters, digits, '-', '_' and '.'")]
pub struct NodeIdError;

/// One socket, unique across the cluster and across time.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ConnectionId {
    pub node: NodeId,
    pub serial: u64,
}

impl fmt::Display for ConnectionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.node, self.serial)
    }
}

/// Orders the logins of one address: the connection with the highest owns it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Fence(pub u64);

/// A logged-in connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Presence {
    pub address: Address,
    pub connection: ConnectionId,
    pub connected_at: SystemTime,
    /// The client's own, where a load balancer has passed it on.
    pub ip: Option<IpAddr>,
}

/// The node that owns a full address, and by which login.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub address: Address,
    pub node: NodeId,
    pub fence: Fence,
    pub reception: Reception,
}

/// What is known of a session that outlives its sockets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SessionFacts {
    pub app_name: String,
    pub app_version: String,
    pub takes_calls: bool,
    /// Random, and never shown to its client.
    pub secret: Vec<u8>,
    /// When its client last sent a message.
    pub active_at: SystemTime,
}
