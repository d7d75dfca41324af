use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Bound;

use async_trait::async_trait;
use trunkline_model::{Address, ConnectionId, Fence, NodeId, Presence, Route};

use super::{MemoryStore, after};
use crate::{Claim, Directory, Registration, StoreError};

#[derive(Default)]
pub(super) struct Table {
    owners: BTreeMap<Address, (Fence, ConnectionId)>,
    listings: HashMap<NodeId, BTreeMap<Address, Vec<Presence>>>,
    revoked: HashSet<Address>,
}

impl Table {
    fn claim(&mut self, Claim { client, fence }: &Claim, has_news: bool) -> Registration {
        let listings = self.listings.entry(client.connection.node.clone()).or_default();
        let listed = listings.entry(client.address.clone()).or_default();
        if !listed.contains(client) {
            listed.push(client.clone());
        }

        if self.revoked.contains(client.address.identity()) {
            return Registration::Revoked;
        }
        let fence = match (*fence, self.owners.get(&client.address)) {
            (None, owner) => Fence(after(owner.map_or(0, |(last, _)| last.0))),
            (Some(fence), Some((_, owner))) if *owner == client.connection => {
                return Registration::Won { fence, displaced: None, has_news };
            }
            (Some(fence), Some((last, _))) if *last >= fence => {
                return Registration::Lost { to: *last };
            }
            (Some(fence), _) => fence,
        };
        let displaced =
            self.owners.insert(client.address.clone(), (fence, client.connection.clone()));
        Registration::Won {
            fence,
            displaced: displaced.map(|(_, connection)| connection.node),
            has_news,
        }
    }

    fn remove(&mut self, client: &Presence) {
        if self.owners.get(&client.address).is_some_and(|(_, owner)| *owner == client.connection) {
            self.owners.remove(&client.address);
        }
        let Some(listings) = self.listings.get_mut(&client.connection.node) else { return };
        let Some(listed) = listings.get_mut(&client.address) else { return };
        listed.retain(|other| other != client);
        if listed.is_empty() {
            listings.remove(&client.address);
        }
    }
}

#[async_trait]
impl Directory for MemoryStore {
    async fn register(&self, claims: &[Claim]) -> Vec<Result<Registration, StoreError>> {
        let mut table = self.directory.lock();
        let has_news =
            |address: &Address| self.has_mail(address) || self.changes.lock().contains_key(address);
        claims.iter().map(|claim| Ok(table.claim(claim, has_news(&claim.client.address)))).collect()
    }

    async fn unregister(&self, clients: &[Presence]) -> Result<(), StoreError> {
        let mut table = self.directory.lock();
        clients.iter().for_each(|client| table.remove(client));
        Ok(())
    }

    async fn revoke(&self, address: &Address) -> Result<(), StoreError> {
        self.directory.lock().revoked.insert(address.bare());
        Ok(())
    }

    async fn is_revoked(&self, address: &Address) -> Result<bool, StoreError> {
        Ok(self.directory.lock().revoked.contains(address.identity()))
    }

    async fn routes(&self, address: &Address) -> Result<Vec<Route>, StoreError> {
        let (table, identity) = (self.directory.lock(), address.identity());
        let routes = beginning_with(&table.owners, identity, None)
            .filter(|(address, _)| address.identity() == identity)
            .map(|(address, (fence, owner))| Route {
                address: address.clone(),
                node: owner.node.clone(),
                fence: *fence,
            });
        Ok(routes.collect())
    }

    async fn clients_of(
        &self,
        node: &NodeId,
        prefix: &str,
        after: Option<&Address>,
        limit: usize,
    ) -> Result<Vec<Presence>, StoreError> {
        let table = self.directory.lock();
        let listed = table
            .listings
            .get(node)
            .into_iter()
            .flat_map(|listings| beginning_with(listings, prefix, after));
        Ok(listed.flat_map(|(_, clients)| clients).take(limit).cloned().collect())
    }
}

fn beginning_with<'a, T>(
    map: &'a BTreeMap<Address, T>,
    prefix: &'a str,
    after: Option<&'a Address>,
) -> impl Iterator<Item = (&'a Address, &'a T)> {
    let start = after
        .map(Address::as_str)
        .filter(|&after| after >= prefix)
        .map_or(Bound::Included(prefix), Bound::Excluded);
    map.range::<str, _>((start, Bound::Unbounded))
        .take_while(move |(address, _)| address.as_str().starts_with(prefix))
}
