use std::collections::HashMap;
use std::time::{Duration, UNIX_EPOCH};

use async_trait::async_trait;
use futures_util::future::{join, join_all, try_join_all};
use redis::cmd;
use trunkline_model::{Address, ConnectionId, Fence, NodeId, Presence, Route};

use super::script::{Call, Script, script};
use super::{RedisStore, keys};
use crate::{Claim, Directory, Registration, StoreError};

static REGISTER: Script = script!("clock", "register");
static UNREGISTER: Script = script!("unregister");

/// A route lives with its identity, and is listed under its node so that it can be found again when
/// the node dies. The two are in different Cluster slots, so the listing is written alongside the
/// route and removed after it.
#[async_trait]
impl Directory for RedisStore {
    async fn register(&self, claims: &[Claim]) -> Vec<Result<Registration, StoreError>> {
        let listing = self.edit_listings("ZADD", claims.iter().map(|claim| &claim.client));
        let routes = join_all(claims.iter().map(|claim| self.claim(claim)));
        let (listed, registrations) = join(listing, routes).await;
        match listed {
            Ok(()) => registrations,
            Err(error) => vec![Err(StoreError::InDoubt(error.to_string())); claims.len()],
        }
    }

    async fn unregister(&self, clients: &[Presence]) -> Result<(), StoreError> {
        let calls: Vec<_> = clients.iter().map(|client| route_call(&UNREGISTER, client)).collect();
        try_join_all(calls.iter().map(|call| self.redis.run::<()>(call))).await?;
        self.edit_listings("ZREM", clients.iter()).await
    }

    async fn routes(&self, address: &Address) -> Result<Vec<Route>, StoreError> {
        let rows: Vec<(String, String)> =
            self.redis.query(cmd("HGETALL").arg(keys::identity(address, "routes"))).await?;
        let route = |(instance, record): &(String, String)| {
            let mut fields = record.split(' ');
            let (fence, node) = (Fence(fields.next()?.parse().ok()?), fields.next()?.parse().ok()?);
            let address = match instance.as_str() {
                "" => address.bare(),
                _ => format!("{}/{instance}", address.identity()).parse().ok()?,
            };
            Some(Route { address, node, fence })
        };
        rows.iter().map(route).collect::<Option<_>>().ok_or(StoreError::Unreadable("route"))
    }

    async fn clients_of(
        &self,
        node: &NodeId,
        prefix: &str,
        after: Option<&Address>,
        limit: usize,
    ) -> Result<Vec<Presence>, StoreError> {
        // No address holds a byte as low as 0x01, and no UTF-8 one as high as 0xff.
        let from =
            after.map(|after| format!("{after}\x01")).unwrap_or_default().max(prefix.to_owned());
        let mut command = cmd("ZRANGEBYLEX");
        command
            .arg(keys::node_clients(node))
            .arg(format!("[{from}"))
            .arg([b"(", prefix.as_bytes(), b"\xff"].concat());
        let members: Vec<String> = self.redis.query(command.arg("LIMIT").arg(0).arg(limit)).await?;
        let clients = members.iter().map(|member| parse_listing(node, member));
        clients.collect::<Option<_>>().ok_or(StoreError::Unreadable("list of clients"))
    }
}

impl RedisStore {
    async fn claim(&self, claim: &Claim) -> Result<Registration, StoreError> {
        let call = route_call(&REGISTER, &claim.client).arg(claim.fence.unwrap_or_default().0);
        let (won, fence, displaced): (bool, u64, String) = self.redis.run(&call).await?;
        let fence = Fence(fence);
        Ok(if won {
            Registration::Won { fence, displaced: displaced.parse().ok() }
        } else {
            Registration::Lost { to: fence }
        })
    }

    async fn edit_listings(
        &self,
        verb: &str,
        clients: impl Iterator<Item = &Presence>,
    ) -> Result<(), StoreError> {
        let mut commands = HashMap::new();
        for client in clients {
            let node = &client.connection.node;
            let command = commands
                .entry(node)
                .or_insert_with(|| cmd(verb).arg(keys::node_clients(node)).clone());
            if verb == "ZADD" {
                command.arg(0);
            }
            command.arg(listing(client));
        }
        try_join_all(commands.values().map(|command| self.redis.query::<()>(command)))
            .await
            .map(drop)
    }
}

fn route_call(script: &'static Script, client: &Presence) -> Call {
    let ConnectionId { node, serial } = &client.connection;
    let call = script.call(&[keys::identity(&client.address, "routes")]);
    call.arg(client.address.instance().unwrap_or_default()).arg(format!("{node} {serial}"))
}

fn listing(client: &Presence) -> String {
    let since = client.connected_at.duration_since(UNIX_EPOCH).unwrap_or_default();
    format!("{}\0{}\0{}", client.address, client.connection.serial, since.as_nanos())
}

fn parse_listing(node: &NodeId, member: &str) -> Option<Presence> {
    let mut fields = member.split('\0');
    Some(Presence {
        address: fields.next()?.parse().ok()?,
        connection: ConnectionId { node: node.clone(), serial: fields.next()?.parse().ok()? },
        connected_at: UNIX_EPOCH + Duration::from_nanos(fields.next()?.parse().ok()?),
    })
}
