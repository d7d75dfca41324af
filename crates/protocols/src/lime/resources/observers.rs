//! Subscriptions. Each is a record, `<path> <observer's session>`, with whoever owns the resource, so that the
//! node that makes a change knows whom to tell.

use std::collections::BTreeMap;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use trunkline_model::{Address, Message, Write};

use super::location::{is_within, path};
use super::{Effect, Location, Office, World};
use crate::json::to_json;
use crate::lime::envelope::{Body, Envelope, Method};
use crate::lime::name::Party;
use crate::lime::{Code, Name, Reason};

/// The header that says which of its subscriptions a session is being told for.
pub(in crate::lime) const SUBSCRIPTION: &str = "subscription";

impl<W: World> Office<'_, W> {
    pub(super) async fn subscription(
        &self,
        owner: &Name,
        path: String,
        method: Method,
    ) -> Result<Effect, Reason> {
        if method == Method::Unsubscribe {
            return self
                .stop_observing(&owner.address, &path)
                .await
                .map(|()| Effect::Unsubscribed((owner.address.clone(), path)));
        }
        let write = || Write::put(self.observer_key(&path), self.actor.name.to_string());
        match self.write(owner, SHELF, write()).await {
            Err(full) if full.code == Code::Quota as i32 => {
                self.sweep_observers(owner).await?;
                self.write(owner, SHELF, write()).await?;
            }
            written => written?,
        }
        Ok(Effect::Subscribed((owner.address.clone(), path)))
    }

    /// The path as its changes are announced, for any resource but a group.
    pub(super) fn observed_path(&self, location: &Location) -> Result<String, Reason> {
        match (location.name(), location.node_from(1, &self.config.domain)?) {
            (name, None) => Ok(path([name])),
            ("contacts", Some(contact)) => Ok(path(["contacts", &contact.identity()])),
            ("delegations", Some(target)) => Ok(path(["delegations", &target.to_string()])),
            (name, Some(_)) => {
                Err(Code::BadArgument.because(format!("subscribe to /{name} as a whole")))
            }
        }
    }

    pub(super) async fn stop_observing(&self, owner: &Address, path: &str) -> Result<(), Reason> {
        self.world.write(owner, SHELF, Write::remove([self.observer_key(path)])).await.map(drop)
    }

    /// Tells those who observe the path, and still may. Without a resource, it has been deleted.
    pub(super) async fn announce(
        &self,
        owner: &Name,
        path: &str,
        resource: Option<Envelope>,
    ) -> Result<(), Reason> {
        let (domain, mut by_subscription) = (&self.config.domain, BTreeMap::<_, Vec<_>>::new());
        let is_group = owner.party(domain) == Ok(Party::Group);
        for Observer { observed, name: observer, .. } in self
            .observers(owner)
            .await?
            .into_iter()
            .filter(|observer| is_within(path, &observer.observed))
        {
            let may_see = if is_group {
                (resource.is_none() && is_seat_of(path, owner, &observer))
                    || self.may_see_group(owner, &observer).await?
            } else {
                self.may_command(
                    &observer,
                    owner,
                    Method::Subscribe,
                    &Location::parse(&observed, domain)?,
                )
                .await?
            };
            by_subscription
                .entry(observed)
                .or_default()
                .extend(may_see.then_some(observer.address));
        }

        const SYNTAX: &AsciiSet =
            &NON_ALPHANUMERIC.remove(b'@').remove(b'.').remove(b'-').remove(b'_');
        let uri = if is_group {
            path.to_owned()
        } else {
            format!("lime://{}{path}", utf8_percent_encode(&owner.identity(), SYNTAX))
        };
        let envelope = Envelope {
            from: Some(owner.identity()),
            pp: Some(self.config.server()),
            body: Body::Request { method: Method::Observe, uri },
            ..resource.unwrap_or_default()
        };
        for (observed, observers) in
            by_subscription.into_iter().filter(|(_, observers)| !observers.is_empty())
        {
            let headers = [(SUBSCRIPTION.to_owned(), observed)].into();
            self.world.tell(
                observers,
                Message {
                    body: to_json(&envelope).into(),
                    headers,
                    sender: Some(owner.address.clone()),
                    ..Message::default()
                },
            );
        }
        Ok(())
    }

    /// Those whose nodes died never unsubscribed.
    async fn sweep_observers(&self, owner: &Name) -> Result<(), Reason> {
        let mut gone = Vec::new();
        for Observer { key, name, .. } in self.observers(owner).await? {
            if !self.is_connected(&name.address).await? {
                gone.push(key);
            }
        }
        self.world.write(&owner.address, SHELF, Write::remove(gone)).await.map(drop)
    }

    async fn observers(&self, owner: &Name) -> Result<Vec<Observer>, Reason> {
        let observer = |(key, name): (String, bytes::Bytes)| {
            let name = Name::parse(str::from_utf8(&name).ok()?, "").ok()?;
            Some(Observer { observed: key.split_once(' ')?.0.to_owned(), key, name })
        };
        Ok(self.world.list(&owner.address, SHELF).await?.into_iter().filter_map(observer).collect())
    }

    fn observer_key(&self, path: &str) -> String {
        format!("{path} {}", self.actor.session)
    }
}

struct Observer {
    key: String,
    observed: String,
    name: Name,
}

/// A member's own removal is the last that it hears of a private group.
fn is_seat_of(changed: &str, group: &Name, observer: &Name) -> bool {
    let seats = [observer.identity(), observer.to_string()];
    seats.iter().any(|seat| changed == path(["groups", &group.identity(), "members", seat]))
}

pub(super) const SHELF: &str = "observers";
