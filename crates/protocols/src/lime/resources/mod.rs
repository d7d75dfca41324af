//! The server's resources, and who may do what with them.
//!
//! This is logic that must look things up as it goes, so it is written as futures over a [`World`]. It
//! does no I/O of its own.

mod account;
mod document;
mod groups;
mod lists;
mod location;
mod members;
mod observers;
mod permission;
mod presence;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use trunkline_model::{Address, Message, Reception, Route, Write, Written};

pub use self::account::AccountChange;
use self::document::Document;
pub(super) use self::document::resource;
pub(super) use self::location::Location;
pub(super) use self::observers::SUBSCRIPTION;
use super::envelope::{Body, Envelope, Method};
use super::name::Party;
use super::{Answer, Code, LimeConfig, Name, Reason};

/// The store and the cluster, as one client's work needs them. A shelf is one of an identity's lists of records.
pub trait World: Sync {
    fn read(&self, owner: &Address, shelf: &str, key: &str) -> impl Pending<Option<Bytes>>;
    fn list(&self, owner: &Address, shelf: &str) -> impl Pending<BTreeMap<String, Bytes>>;
    fn write(&self, owner: &Address, shelf: &str, write: Write) -> impl Pending<Written>;
    fn clear(&self, owner: &Address, shelf: &str) -> impl Pending<()>;
    /// Removes all that an identity has besides an account.
    fn forget(&self, identity: &Address) -> impl Pending<()>;
    fn connections(&self, identity: &Address) -> impl Pending<Vec<Route>>;
    /// Changes the client's own.
    fn set_reception(&self, reception: Reception) -> impl Pending<()>;
    /// `None` if there is no account.
    fn inbox_size(&self, identity: &Address) -> impl Pending<Option<u64>>;
    fn change_account(&self, identity: &Address, change: AccountChange) -> impl Pending<()>;
    /// Sends to those of these who are connected.
    fn tell(&self, recipients: Vec<Address>, message: Message);
}

pub trait Pending<T>: Future<Output = Result<T, Reason>> + Send {}
impl<T, F: Future<Output = Result<T, Reason>> + Send> Pending<T> for F {}

/// The session on whose behalf work is done.
#[derive(Clone, Debug)]
pub(super) struct Actor {
    pub(super) name: Name,
    /// Sets it apart from earlier and later sessions at the same address.
    pub(super) session: String,
    pub(super) is_guest: bool,
    pub(super) is_private: bool,
}

pub struct Work {
    config: Arc<LimeConfig>,
    actor: Actor,
    /// Whom the envelope says that it is from, if that is another identity.
    principal: Option<Name>,
    envelope: Envelope,
    task: Task,
}

#[derive(Debug)]
enum Task {
    Command(Location),
    /// Whether the envelope may go to this destination, and who that is.
    Clearance(Name, Party),
    /// The session has ended, with these subscriptions.
    Leave(BTreeSet<(Address, String)>),
}

#[derive(Debug)]
pub struct Worked {
    pub(super) envelope: Envelope,
    pub(super) result: Result<Effect, Reason>,
}

#[derive(Debug)]
pub(super) enum Effect {
    /// The envelope has its `from` and `pp`, and may go to these.
    Cleared(Party, Vec<Address>),
    Answered(Box<Envelope>),
    /// Likewise, and what was written may have to end with the session.
    Stored(Box<Envelope>),
    Present {
        echoes: bool,
    },
    Subscribed((Address, String)),
    Unsubscribed((Address, String)),
}

impl Effect {
    fn stored() -> Self {
        Self::Stored(Box::default())
    }

    fn answer(response: Envelope) -> Self {
        Self::Answered(response.into())
    }
}

impl Work {
    pub(super) fn command(
        config: Arc<LimeConfig>,
        actor: Actor,
        principal: Option<Name>,
        location: Location,
        envelope: Envelope,
    ) -> Self {
        Self { config, actor, principal, envelope, task: Task::Command(location) }
    }

    pub(super) fn clearance(
        config: Arc<LimeConfig>,
        actor: Actor,
        principal: Option<Name>,
        (to, party): (Name, Party),
        envelope: Envelope,
    ) -> Self {
        Self { config, actor, principal, envelope, task: Task::Clearance(to, party) }
    }

    pub(super) fn leave(
        config: Arc<LimeConfig>,
        actor: Actor,
        subscriptions: BTreeSet<(Address, String)>,
    ) -> Self {
        Self {
            config,
            actor,
            principal: None,
            envelope: Envelope::default(),
            task: Task::Leave(subscriptions),
        }
    }

    pub async fn run(self, world: &impl World) -> Answer {
        let Self { config, actor, principal, mut envelope, task } = self;
        let office = Office { world, config: &config, actor: &actor };
        let result = match task {
            Task::Command(location) => office.command(principal, &location, &envelope).await,
            Task::Clearance(to, party) => office.clear(principal, &to, party, &mut envelope).await,
            Task::Leave(subscriptions) => {
                office.leave(subscriptions).await.map(|()| Effect::stored())
            }
        };
        Answer::Worked(Worked { envelope, result }.into())
    }
}

impl std::fmt::Debug for Work {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.task.fmt(f)
    }
}

struct Office<'a, W> {
    world: &'a W,
    config: &'a LimeConfig,
    actor: &'a Actor,
}

/// A command that is allowed.
struct Command<'a> {
    /// Without an instance.
    owner: Name,
    method: Method,
    location: &'a Location,
    envelope: &'a Envelope,
}

impl<W: World> Office<'_, W> {
    async fn command(
        &self,
        principal: Option<Name>,
        location: &Location,
        envelope: &Envelope,
    ) -> Result<Effect, Reason> {
        let Body::Request { method, .. } = envelope.body else { return Err(unknown_method()) };
        let owner =
            location.owner.as_ref().or(principal.as_ref()).unwrap_or(&self.actor.name).bare();
        if principal.as_ref().is_some_and(|principal| !principal.has_identity_of(&owner)) {
            return Err(
                Code::BadMethodOrUri.because("the URI's owner must be the identity in `from`")
            );
        }
        if owner.party(&self.config.domain)? != Party::Client {
            return Err(Code::NotFound.because("only a client has resources"));
        }
        if method != Method::Unsubscribe
            && !self.may_command(&self.actor.name, &owner, method, location).await?
        {
            let is_reading = matches!(method, Method::Get | Method::Subscribe);
            let code = if principal.is_some() && !is_reading {
                Code::NotAuthorized
            } else {
                Code::NotAllowed
            };
            return Err(code.because(
                "the owner has neither shared it with this identity nor delegated to it",
            ));
        }
        let command = Command { owner, method, location, envelope };
        match (location.name(), method) {
            ("groups", _) => self.groups(&command).await,
            (
                "presence" | "account" | "contacts" | "delegations",
                Method::Subscribe | Method::Unsubscribe,
            ) => self.subscription(&command.owner, self.observed_path(location)?, method).await,
            ("presence", _) => self.presence(&command).await,
            ("account", _) => self.account(&command).await,
            ("contacts", _) => self.list(&lists::CONTACTS, &command).await,
            ("delegations", _) => self.list(&lists::DELEGATIONS, &command).await,
            _ => Err(Code::UnknownResource.because("the server does not have that resource")),
        }
    }

    async fn clear(
        &self,
        principal: Option<Name>,
        to: &Name,
        party: Party,
        envelope: &mut Envelope,
    ) -> Result<Effect, Reason> {
        if let Some(principal) = &principal
            && !self.may_send_for(principal, envelope).await?
        {
            return Err(
                Code::NotAuthorized.because("the identity in `from` has not delegated this")
            );
        }
        let (author, own) =
            (principal.as_ref().unwrap_or(&self.actor.name), self.actor.name.to_string());
        if party != Party::Group {
            (envelope.from, envelope.pp) = (Some(author.to_string()), Some(own));
            return Ok(Effect::Cleared(party, vec![to.address.clone()]));
        }
        (envelope.from, envelope.pp) = (Some(to.identity()), Some(own));
        Ok(Effect::Cleared(party, self.audience(&to.bare(), author).await?))
    }

    /// Each part is tried, whatever becomes of the others.
    async fn leave(&self, subscriptions: BTreeSet<(Address, String)>) -> Result<(), Reason> {
        let mut result = self.withdraw_presence().await.and(self.end_groups().await);
        for (owner, path) in &subscriptions {
            result = result.and(self.stop_observing(owner, path).await);
        }
        if self.actor.is_guest {
            result = result.and(self.world.forget(&self.actor.name.address).await);
        }
        result
    }

    async fn read(&self, owner: &Name, shelf: &str, key: &str) -> Result<Option<Document>, Reason> {
        self.world
            .read(&owner.address, shelf, key)
            .await?
            .as_deref()
            .map(Document::stored)
            .transpose()
    }

    /// Within the limits on a list. What is a guest's goes by itself, in case its node dies.
    async fn write(&self, owner: &Name, shelf: &str, mut write: Write) -> Result<(), Reason> {
        let limits = &self.config.limits.get();
        write.room = Some((limits.list_items, limits.list_bytes));
        write.life =
            write.life.or((self.actor.is_guest && owner.has_identity_of(&self.actor.name))
                .then_some(GUEST_LIFE));
        match self.world.write(&owner.address, shelf, write).await? {
            Written::Done => Ok(()),
            Written::Conflict => Err(Code::Command.because("it was changed meanwhile; try again")),
            Written::Full => Err(Code::Quota.because(format!(
                "the list is full: max-list-items is {}, and max-list-bytes {}",
                limits.list_items, limits.list_bytes
            ))),
        }
    }

    /// Sets a record, or merges into it without losing another's change. Returns the result.
    async fn put(
        &self,
        owner: &Name,
        shelf: &str,
        key: &str,
        document: Document,
        method: Method,
    ) -> Result<Document, Reason> {
        let before = if method == Method::Merge {
            Some(self.world.read(&owner.address, shelf, key).await?)
        } else {
            None
        };
        let base = before.iter().flatten().next().map(|json| Document::stored(json)).transpose()?;
        let after = base.unwrap_or_default().merge(document);
        let write = Write {
            guard: before.map(|before| (key.to_owned(), before)),
            ..Write::put(key, after.to_record()?)
        };
        self.write(owner, shelf, write).await.map(|()| after)
    }
}

fn unknown_method() -> Reason {
    Code::UnknownMethod.because("the resource does not have that method")
}

fn not_found() -> Reason {
    Code::NotFound.because("the resource was not found")
}

const GUEST_LIFE: Duration = Duration::from_secs(24 * 3600);
