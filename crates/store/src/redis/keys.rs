//! The names of all keys. What must change in one step shares a hash tag, and so a Cluster slot.

use std::borrow::Cow;

use trunkline_model::{Address, NodeId, ServiceName, TopicName};

use crate::Shelf;

pub(super) const LAYOUT_VERSION: &str = "1";

pub(super) const LAYOUT: &str = "tl:{cluster}:layout";
pub(super) const EPOCH: &str = "tl:{cluster}:epoch";
pub(super) const LEASES: &str = "tl:{cluster}:leases";
pub(super) const SERVICES: &str = "tl:{cluster}:services";
pub(super) const RECEIPTS: &str = "tl:{cluster}:receipts";

/// A key that belongs to the address's identity.
pub(super) fn identity(address: &Address, part: &str) -> String {
    ["tl:{", &tag(address.identity()), "}:", part].concat()
}

pub(super) fn identity_parts(address: &Address, parts: &[&str]) -> Vec<String> {
    parts.iter().map(|part| identity(address, part)).collect()
}

pub(super) fn shelf(Shelf { owner, name }: &Shelf) -> String {
    format!("tl:{{{}}}:shelf:{name}", tag(owner))
}

pub(super) fn node_clients(node: &NodeId) -> String {
    format!("tl:{{node:{node}}}:clients")
}

pub(super) fn spool(service: &ServiceName, part: &str) -> String {
    format!("tl:{{spool:{}}}:{part}", service.folded())
}

pub(super) fn topic(topic: &TopicName, part: &str) -> String {
    format!("tl:{{{}}}:{part}", tag(&topic.to_string()))
}

/// A brace would end the tag early. Canonical addresses never hold these two escapes, so no two
/// identities end up with one tag.
fn tag(text: &str) -> Cow<'_, str> {
    if !text.bytes().any(|byte| matches!(byte, b'{' | b'}')) {
        return text.into();
    }
    text.replace('{', "%7B").replace('}', "%7D").into()
}

#[cfg(test)]
mod tests {
    use trunkline_model::Scheme;

    use super::*;

    #[test]
    fn a_name_cannot_escape_its_tag() {
        let key =
            |name| identity(&Address::new(Scheme::Pcp, name, Some("agent")).unwrap(), "routes");
        assert_eq!(key("a}:b"), "tl:{pcp://a%7D:b}:routes");
        assert_ne!(key("a}"), key("a%7D"));
    }
}
