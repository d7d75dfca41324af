//! `/presence`. What decides routing is the session's reception; the rest is a record for each instance.

use std::time::Duration;

use serde::Deserialize;
use trunkline_model::{Address, Reception, Route, Write};

use super::document::{Document, resource};
use super::{Command, Effect, Office, World, unknown_method};
use crate::lime::envelope::Method;
use crate::lime::{Code, Name, Reason};

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Status {
    Unavailable,
    Available,
    Busy,
    Away,
    Invisible,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
enum Rule {
    Instance,
    Identity,
    IdentityByPriority,
    Promiscuous,
    Domain,
    RootDomain,
}

impl<W: World> Office<'_, W> {
    pub(super) async fn presence(&self, command: &Command<'_>) -> Result<Effect, Reason> {
        let (own, is_own) = (&self.actor.name, command.owner.has_identity_of(&self.actor.name));
        let document = match command.method {
            Method::Get => {
                let instance = command
                    .location
                    .segments
                    .get(1)
                    .map(|instance| command.owner.with_instance(instance))
                    .transpose()?;
                let asked = instance.as_ref().or(is_own.then_some(own)).map(Name::address);
                return Ok(Effect::answer(resource(
                    SHELF,
                    &self.describe(&command.owner, asked, is_own).await?,
                )));
            }
            _ if !is_own => {
                return Err(Code::NotAllowed.because("a session's presence is its own to set"));
            }
            Method::Set => Document::default().merge(Document::of(command.envelope, SHELF)?),
            Method::Merge => {
                let route = self
                    .world
                    .connections(&own.address)
                    .await?
                    .into_iter()
                    .rfind(|route| route.address == own.address);
                let before = match route {
                    Some(route) => self.document_of(own, &route).await?,
                    None => Document::default(),
                };
                before.merge(Document::of(command.envelope, SHELF)?)
            }
            Method::Delete => status("unavailable"),
            _ => return Err(unknown_method()),
        };
        let (reception, document) = (
            reception(&document)?,
            status("available").merge(document).with("lastSeen", self.now()),
        );
        let before = self.world.connections(&own.address).await?;
        let was_seen = before.iter().any(|route| route.address == own.address && is_seen(route));

        // The records of sessions whose nodes died go now.
        let is_gone = |key: &String| {
            key != LAST_SEEN && !before.iter().any(|route| route.address.as_str() == key)
        };
        let mut write =
            Write::remove(self.world.list(&own.address, SHELF).await?.into_keys().filter(is_gone));
        let record = document.clone().with(SESSION, &self.actor.session).to_record()?;
        write.changes.insert(own.address.to_string(), Some(record.into()));
        self.write(own, SHELF, write.lasting(LIFE)).await?;
        self.world.set_reception(reception).await?;
        if was_seen || !(reception.is_away || reception.is_hidden) {
            self.announce_presence(None).await?;
        }
        Ok(Effect::Present { echoes: document.is("echo") })
    }

    pub(super) async fn withdraw_presence(&self) -> Result<(), Reason> {
        let own = &self.actor.name;
        let record = self.world.read(&own.address, SHELF, own.address.as_str()).await?;
        let document = record.as_deref().map(Document::stored).transpose()?.unwrap_or_default();
        // A later session at this address has set its own.
        if document.get::<String>(SESSION)?.is_some_and(|session| session != self.actor.session) {
            return Ok(());
        }
        let shown = document.get("status")?;
        let was_seen = shown.map_or(self.actor.is_guest, |status| {
            !matches!(status, Status::Unavailable | Status::Invisible)
        });
        let mut write = Write::remove([own.address.as_str()])
            .only_if(own.address.as_str(), record)
            .lasting(LIFE);
        write.changes.extend(was_seen.then(|| {
            (
                LAST_SEEN.to_owned(),
                Some(status("unavailable").with("lastSeen", self.now()).to_json().into()),
            )
        }));
        self.write(own, SHELF, write).await?;
        if was_seen { self.announce_presence(Some(&own.address)).await } else { Ok(()) }
    }

    pub(super) async fn is_connected(&self, session: &Address) -> Result<bool, Reason> {
        Ok(self.world.connections(session).await?.iter().any(|route| route.address == *session))
    }

    /// A session that has just ended may still have its route.
    async fn announce_presence(&self, ended: Option<&Address>) -> Result<(), Reason> {
        let owner = self.actor.name.bare();
        let mut routes = self.world.connections(&owner.address).await?;
        routes.retain(|route| Some(&route.address) != ended && is_seen(route));
        let document = self.foremost(&owner, &routes, None).await?;
        self.announce(&owner, "/presence", Some(resource(SHELF, &document))).await
    }

    /// Others see only the sessions that are neither unavailable nor invisible.
    async fn describe(
        &self,
        owner: &Name,
        asked: Option<&Address>,
        is_own: bool,
    ) -> Result<Document, Reason> {
        let mut routes = self.world.connections(&owner.address).await?;
        routes.retain(|route| is_own || is_seen(route));
        self.foremost(owner, &routes, asked).await
    }

    /// The presence of the session asked for, or else of the one with the highest priority.
    async fn foremost(
        &self,
        owner: &Name,
        routes: &[Route],
        asked: Option<&Address>,
    ) -> Result<Document, Reason> {
        let candidates =
            routes.iter().filter(|route| asked.is_none_or(|asked| *asked == route.address));
        let Some(route) = candidates.max_by_key(|route| (route.reception.priority, route.fence))
        else {
            return Ok(self
                .read(owner, SHELF, LAST_SEEN)
                .await?
                .unwrap_or_else(|| status("unavailable")));
        };
        let instances: std::collections::BTreeSet<_> =
            routes.iter().filter_map(|route| route.address.names().1).collect();
        Ok(self.document_of(owner, route).await?.with("instances", instances))
    }

    /// A session that has set none must not inherit the record of an earlier one at its address.
    async fn document_of(&self, owner: &Name, route: &Route) -> Result<Document, Reason> {
        let stored = if route.reception.revision == 0 {
            None
        } else {
            self.read(owner, SHELF, route.address.as_str()).await?
        };
        let unset = || status(if route.reception.is_away { "unavailable" } else { "available" });
        let mut document = stored.unwrap_or_else(unset);
        document.take::<String>(SESSION).map(|_| document)
    }

    pub(super) fn now(&self) -> String {
        humantime::format_rfc3339_millis((self.config.wall_clock)()).to_string()
    }
}

fn reception(document: &Document) -> Result<Reception, Reason> {
    let (status, rule) = (document.get("status")?, document.get("routingRule")?);
    if matches!(rule, Some(Rule::Domain | Rule::RootDomain)) {
        return Err(Code::NotAllowed.because("no client has authority over the domain"));
    }
    Ok(Reception {
        revision: 0,
        is_away: status == Some(Status::Unavailable),
        is_hidden: status == Some(Status::Invisible),
        instance_only: rule == Some(Rule::Instance),
        by_priority: rule == Some(Rule::IdentityByPriority),
        round_robin: document.is("roundRobin"),
        is_promiscuous: document.is("promiscuous") || rule == Some(Rule::Promiscuous),
        priority: document.get("priority")?.unwrap_or_default(),
    })
}

fn is_seen(route: &Route) -> bool {
    !route.reception.is_away && !route.reception.is_hidden
}

fn status(status: &str) -> Document {
    Document::default().with("status", status)
}

const SHELF: &str = "presence";
/// The field of a record that says which session wrote it.
const SESSION: &str = "!session";
const LAST_SEEN: &str = "last";
const LIFE: Duration = Duration::from_secs(90 * 24 * 3600);
