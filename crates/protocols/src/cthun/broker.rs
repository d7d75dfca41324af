//! The broker's own messages.

use bytes::Bytes;
use serde::Deserialize;
use serde_json::{Value, json};
use trunkline_model::{Address, Pattern};

use super::outgoing::{FRESH_FOR, Outgoing};
use super::packet::Subject;
use super::uri::Uri;
use super::{CthunConfig, Dialect, kind};
use crate::Frame;
use crate::json::object;

/// Writes to one client.
pub(super) struct Broker<'a> {
    pub(super) config: &'a CthunConfig,
    pub(super) dialect: Dialect,
    /// `None` while it is not known who that is.
    pub(super) client: Option<&'a Uri>,
}

impl Broker<'_> {
    pub(super) fn error(&self, subject: &Subject, description: &str) -> Frame {
        let id = (self.config.new_id)().to_string();
        let mut outgoing = self.outgoing(&id);
        outgoing.set_error(self.dialect, subject, description);
        outgoing.write(self.dialect)
    }

    /// A refusal makes pxp-agent exit, so it is never for a passing fault.
    pub(super) fn associate_response(&self, request: &str, refusal: Option<&str>) -> Frame {
        let (id_key, reason_key) = if self.dialect == Dialect::Cthun {
            ("request_id", "message")
        } else {
            ("id", "reason")
        };
        let mut data = json!({ id_key: request, "success": refusal.is_none() });
        if let Some(reason) = refusal {
            data[reason_key] = reason.into();
        }
        self.write(
            kind::ASSOCIATE_RESPONSE,
            &data,
            Some(request).filter(|_| self.dialect == Dialect::Pcp2),
        )
    }

    pub(super) fn ttl_expired(&self, id: &str) -> Frame {
        self.write(kind::TTL_EXPIRED, &json!({ "id": id }), None)
    }

    pub(super) fn destination_report(&self, id: &str, targets: impl Iterator<Item = Uri>) -> Frame {
        let id_key = if self.dialect == Dialect::Cthun { "message" } else { "id" };
        self.write(
            kind::DESTINATION_REPORT,
            &json!({ id_key: id, "targets": self.sorted(targets) }),
            None,
        )
    }

    /// The only one of PCP 1's that has `in-reply-to`, which old clients refuse on the others.
    pub(super) fn inventory_response(&self, request: &Subject, clients: &[Address]) -> Frame {
        let is_early = request.kind == kind::EARLY_INVENTORY_REQUEST;
        let kind = if is_early { kind::EARLY_INVENTORY_RESPONSE } else { kind::INVENTORY_RESPONSE };
        self.write(
            kind,
            &json!({ "uris": self.sorted(clients.iter().map(Uri::of)) }),
            Some(&request.id),
        )
    }

    pub(super) fn inventory_update(&self, changes: &[(Address, bool)]) -> Frame {
        let change = |(client, online): &(Address, bool)| json!({ "client": Uri::of(client).write(self.dialect), "change": if *online { 1 } else { -1 } });
        self.write(
            kind::INVENTORY_UPDATE,
            &json!({ "changes": changes.iter().map(change).collect::<Vec<_>>() }),
            None,
        )
    }

    fn sorted(&self, uris: impl Iterator<Item = Uri>) -> std::collections::BTreeSet<String> {
        uris.map(|uri| uri.write(self.dialect)).collect()
    }

    fn write(&self, kind: &str, data: &Value, in_reply_to: Option<&str>) -> Frame {
        let id = (self.config.new_id)().to_string();
        let mut outgoing = Outgoing { in_reply_to, ..self.outgoing(&id) };
        outgoing.set_data(kind, data);
        outgoing.write(self.dialect)
    }

    fn outgoing<'a>(&self, id: &'a str) -> Outgoing<'a> {
        Outgoing {
            id,
            kind: "",
            sender: Uri::broker(),
            targets: self.client.into_iter().cloned().collect(),
            expires: (self.config.wall_clock)() + FRESH_FOR,
            in_reply_to: None,
            data: Bytes::new(),
            debug: Vec::new(),
        }
    }
}

/// The data of an inventory request.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Query {
    query: OneOrMany,
    pub(super) subscribe: Option<bool>,
}

/// The early draft has one URI, and so does the schema of the C++ client.
#[derive(Deserialize)]
#[serde(untagged, expecting = "`query` must be a URI or an array of them")]
enum OneOrMany {
    One(Uri),
    Many(Vec<Uri>),
}

impl Query {
    pub(super) fn read(data: &[u8]) -> Result<Self, String> {
        object(data)
    }

    /// A URI that no client can have matches no one, and is left out.
    pub(super) fn patterns(&self) -> Vec<Pattern> {
        let uris = match &self.query {
            OneOrMany::One(uri) => std::slice::from_ref(uri),
            OneOrMany::Many(uris) => uris,
        };
        uris.iter().filter_map(|uri| uri.pattern().ok()).collect()
    }
}
