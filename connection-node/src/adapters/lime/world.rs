//! The store and the cluster, as LIME's resources see them.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;

use bytes::Bytes;
use trunkline_model::{Address, Message, Reception, Route, Write, Written};
use trunkline_proto::link::v1::{Forward, ask};
use trunkline_protocols::lime::{AccountChange, Code, Pending, Reason, World};
use trunkline_runtime::password::{self, Turn};
use trunkline_store::{Account, Credential, LeaseState, Shelf, Store};

use super::Lime;
use crate::client::Client;

pub(super) struct Cluster<'a> {
    pub(super) lime: &'a Lime,
    pub(super) client: Arc<Client>,
}

impl Cluster<'_> {
    fn store(&self) -> &dyn Store {
        &*self.lime.node.store
    }
}

impl World for Cluster<'_> {
    fn read(&self, owner: &Address, shelf: &str, key: &str) -> impl Pending<Option<Bytes>> {
        async move { self.store().record(&Shelf::of(owner, shelf), key).await.map_err(failed) }
    }

    fn list(&self, owner: &Address, shelf: &str) -> impl Pending<BTreeMap<String, Bytes>> {
        async move { self.store().records(&Shelf::of(owner, shelf)).await.map_err(failed) }
    }

    fn write(&self, owner: &Address, shelf: &str, write: Write) -> impl Pending<Written> {
        async move { self.store().write(&Shelf::of(owner, shelf), &write).await.map_err(failed) }
    }

    fn clear(&self, owner: &Address, shelf: &str) -> impl Pending<()> {
        async move { self.store().clear(&Shelf::of(owner, shelf)).await.map_err(failed) }
    }

    fn forget(&self, identity: &Address) -> impl Pending<()> {
        async move { self.store().forget(identity).await.map_err(failed) }
    }

    fn connections(&self, identity: &Address) -> impl Pending<Vec<Route>> {
        async move {
            let mut routes = self.store().routes(identity).await.map_err(failed)?;
            // A dead node's routes stay for a while.
            if routes.iter().any(|route| route.node != self.lime.node.config.id) {
                let leases = self.store().survey().await.map_err(failed)?.leases;
                let has_lapsed = |route: &Route| {
                    leases.iter().any(|lease| {
                        lease.node == route.node && matches!(lease.state, LeaseState::Lapsed { .. })
                    })
                };
                routes.retain(|route| !has_lapsed(route));
            }
            Ok(routes)
        }
    }

    fn set_reception(&self, reception: Reception) -> impl Pending<()> {
        async move {
            self.lime
                .node
                .set_reception(&self.client, reception)
                .await
                .then_some(())
                .ok_or_else(|| failed("the store is unavailable"))
        }
    }

    fn inbox_size(&self, identity: &Address) -> impl Pending<Option<u64>> {
        async move {
            let (account, most) = (
                self.store().account(identity).await.map_err(failed)?,
                self.lime.config.limits.get().mailbox_messages,
            );
            Ok(account.map(|account| account.inbox_size.unwrap_or(most).min(most)))
        }
    }

    fn change_account(&self, identity: &Address, change: AccountChange) -> impl Pending<()> {
        async move {
            let AccountChange { old_password, password, key, inbox_size } = change;
            if password.is_some() || key.is_some() {
                let current = self
                    .store()
                    .account(identity)
                    .await
                    .map_err(failed)?
                    .and_then(|account| account.password);
                if let Some(Credential { hash, .. }) = current {
                    let ip = self.client.presence.ip.unwrap_or(Ipv4Addr::UNSPECIFIED.into());
                    self.lime
                        .check_secret(
                            identity,
                            ip,
                            old_password.unwrap_or_default(),
                            Some(hash),
                            Code::NotAllowed,
                        )
                        .await?;
                }
            }
            let change =
                Account { password: hash(password).await?, key: hash(key).await?, inbox_size };
            self.store().put_account(identity, change).await.map_err(failed)
        }
    }

    fn tell(&self, recipients: Vec<Address>, message: Message) {
        let (client, targets) = (
            message.sender.iter().map(Address::to_string).collect(),
            recipients.iter().map(Address::to_string).collect(),
        );
        let forward =
            Forward { client, targets, message: Some(message.into()), ..Forward::default() };
        self.lime
            .node
            .tell_relay(self.client.presence.connection.serial, ask::Kind::Forward(forward));
    }
}

async fn hash(secret: Option<Vec<u8>>) -> Result<Option<Credential>, Reason> {
    match secret {
        None => Ok(None),
        Some(secret) if !(1..=password::MAX_BYTES).contains(&secret.len()) => {
            Err(Code::BadArgument
                .because(format!("a password or key is 1 to {} bytes", password::MAX_BYTES)))
        }
        Some(secret) => Turn::take()
            .await
            .map_err(failed)?
            .hash(secret)
            .await
            .map(|hash| Some(Credential::new(hash)))
            .map_err(failed),
    }
}

fn failed(error: impl ToString) -> Reason {
    Code::Command.because(error.to_string())
}
