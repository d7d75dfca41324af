//! Cthun and its successors, PCP 1 and PCP 2: a broker for agents that certificates identify.
//!
//! What a client sends is read into one [`packet`] form, whatever its dialect, and travels as an
//! ordinary message. [`outgoing`] writes it in the dialect of its recipient. `docs/pcp.md` describes
//! the result as a client sees it.

mod broker;
mod calls;
mod chunks;
mod outgoing;
mod packet;
mod session;
#[cfg(test)]
mod tests;
mod translate;
mod uri;

use std::time::{Duration, SystemTime};

use trunkline_model::{Limits, Live};
use uuid::Uuid;

pub use session::{Answer, CthunSession, Peer, Request};

use crate::CloseCause;

/// What all of a node's Cthun and PCP sessions share.
pub struct CthunConfig {
    /// The node's name in hops.
    pub server_name: String,
    pub idle_time: Duration,
    pub limits: Live<Limits>,
    pub wall_clock: fn() -> SystemTime,
    pub new_id: fn() -> Uuid,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// Chunked, with `cth://` and the early draft's control messages.
    Cthun,
    /// Chunked, with `pcp://`.
    Pcp1,
    /// One JSON object to a frame.
    Pcp2,
}

impl Dialect {
    fn scheme(self) -> &'static str {
        if self == Self::Cthun { "cth" } else { "pcp" }
    }
}

/// pcp-broker's close codes, where it has one.
pub fn close_code(cause: CloseCause) -> u16 {
    match cause {
        CloseCause::TryElsewhere => 1011,
        CloseCause::CertificateRevoked => 1012,
        CloseCause::Superseded => 4000,
        CloseCause::LoginRefused => 4002,
        CloseCause::NoCertificate => 4003,
        other => other.code(),
    }
}

/// The most that a frame holds besides its data: an envelope with many targets, and debug chunks.
pub const FRAME_OVERHEAD: usize = 1024 * 1024;

/// The message types that the broker knows.
mod kind {
    pub const ASSOCIATE_REQUEST: &str = "http://puppetlabs.com/associate_request";
    pub const ASSOCIATE_RESPONSE: &str = "http://puppetlabs.com/associate_response";
    pub const DESTINATION_REPORT: &str = "http://puppetlabs.com/destination_report";
    pub const ERROR: &str = "http://puppetlabs.com/error_message";
    pub const INVENTORY_REQUEST: &str = "http://puppetlabs.com/inventory_request";
    pub const INVENTORY_RESPONSE: &str = "http://puppetlabs.com/inventory_response";
    pub const INVENTORY_UPDATE: &str = "http://puppetlabs.com/inventory_update";
    pub const RPC_ERROR: &str = "http://puppetlabs.com/rpc_error_message";
    pub const TTL_EXPIRED: &str = "http://puppetlabs.com/ttl_expired";

    pub const EARLY_ERROR: &str = "http://puppetlabs.com/errorschema";
    pub const EARLY_INVENTORY_REQUEST: &str = "http://puppetlabs.com/inventoryrequestschema";
    pub const EARLY_INVENTORY_RESPONSE: &str = "http://puppetlabs.com/inventoryresponseschema";
}
