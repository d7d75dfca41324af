//! How routes and listings are written as text.

use std::time::{Duration, UNIX_EPOCH};

use trunkline_model::{Address, ConnectionId, Fence, NodeId, Presence, Reception, Route};

use crate::StoreError;

/// The rows of an identity's `routes` hash.
pub(super) fn parse_routes(
    identity: &Address,
    rows: &[(String, String)],
) -> Result<Vec<Route>, StoreError> {
    let route = |(instance, record): (&String, &str)| {
        let mut fields = record.split(' ');
        let (fence, node) = (Fence(fields.next()?.parse().ok()?), fields.next()?.parse().ok()?);
        let address = match instance.as_str() {
            "" => identity.bare(),
            _ => format!("{}/{instance}", identity.identity()).parse().ok()?,
        };
        let reception =
            Reception::from_bits(fields.nth(1).map_or(Some(0), |bits| bits.parse().ok())?);
        Some(Route { address, node, fence, reception })
    };
    let records = rows.iter().flat_map(|(instance, records)| {
        records.split_terminator(';').map(move |record| (instance, record))
    });
    records.map(route).collect::<Option<_>>().ok_or(StoreError::Unreadable("route"))
}

pub(super) fn listing(client: &Presence) -> String {
    let since = client.connected_at.duration_since(UNIX_EPOCH).unwrap_or_default();
    let ip = client.ip.map(|ip| ip.to_string()).unwrap_or_default();
    format!("{}\0{}\0{}\0{ip}", client.address, client.connection.serial, since.as_nanos())
}

pub(super) fn parse_listing(node: &NodeId, member: &str) -> Option<Presence> {
    let mut fields = member.split('\0');
    Some(Presence {
        address: fields.next()?.parse().ok()?,
        connection: ConnectionId { node: node.clone(), serial: fields.next()?.parse().ok()? },
        connected_at: UNIX_EPOCH + Duration::from_nanos(fields.next()?.parse().ok()?),
        ip: fields.next()?.parse().ok(),
    })
}
