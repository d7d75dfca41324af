//! `/groups`. A group is an identity, `id@groups.<domain>`, with a shelf for itself and one for its
//! members; each member's own shelf lists the groups that it may be in, and its creator's those
//! that it has made.

use serde::{Deserialize, Serialize};
use trunkline_model::{Address, Write, Written};

use super::document::{Document, collection, resource};
use super::location::path;
use super::{Command, Effect, GUEST_LIFE, Office, World, not_found, observers, unknown_method};
use crate::lime::envelope::Method;
use crate::lime::name::Party;
use crate::lime::{Code, Name, Reason};

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Temporary,
    Private,
    Public,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Role {
    Listener,
    Member,
    Moderator,
    Owner,
}

pub(super) struct Group {
    pub(super) name: Name,
    document: Document,
    /// The session that it ends with, if any.
    session: Option<Address>,
    pub(super) members: Vec<(Name, Role)>,
}

impl Group {
    pub(super) fn role_of(&self, client: &Name) -> Option<Role> {
        let own =
            self.members.iter().filter(|(member, _)| member.address.includes(&client.address));
        highest_role(own)
    }

    /// The seat at this address, and for a bare identity, its instances' too.
    pub(super) fn seats_of(&self, member: &Name) -> impl Iterator<Item = &(Name, Role)> {
        self.members.iter().filter(|(seated, _)| member.address.includes(&seated.address))
    }

    pub(super) fn is_public(&self) -> bool {
        self.document.get("type") == Ok(Some(Kind::Public))
    }

    pub(super) fn path(&self, rest: &[&str]) -> String {
        path(["groups", &self.name.identity()].iter().chain(rest).copied())
    }

    /// One that ends with a session goes by itself, in case the session's node dies.
    pub(super) fn lasting(&self, write: Write) -> Write {
        Write { life: self.session.as_ref().map(|_| 30 * GUEST_LIFE), ..write }
    }
}

pub(super) fn highest_role<'a>(seats: impl Iterator<Item = &'a (Name, Role)>) -> Option<Role> {
    seats.map(|&(_, role)| role).max()
}

impl<W: World> Office<'_, W> {
    pub(super) async fn groups(&self, command: &Command<'_>) -> Result<Effect, Reason> {
        let Command { owner, method, location, envelope } = command;
        let asker = if owner.has_identity_of(&self.actor.name) { &self.actor.name } else { owner };
        let (name, is_setting) =
            (location.segments.get(1), matches!(method, Method::Set | Method::Merge));
        if is_setting && location.segments.len() <= 2 {
            return self.put_group(asker, name, Document::of(envelope, "group")?, *method).await;
        }
        let Some(name) = name.map(|name| self.group_name(name)).transpose()? else {
            return match method {
                Method::Get => collection(
                    "group",
                    self.groups_of(asker).await?.into_iter().map(|group| group.document).collect(),
                    location,
                )
                .map(Effect::answer),
                Method::Subscribe | Method::Unsubscribe => {
                    self.subscription(owner, location.path(), *method).await
                }
                _ => Err(unknown_method()),
            };
        };
        let rest: Vec<_> = location.segments[2..].iter().map(String::as_str).collect();
        let member = location.node_from(3, &self.config.domain)?.map(|member| member.to_string());
        let below = rest.first().copied().into_iter().chain(member.as_deref());
        let observed = path(["groups", &name.identity()].into_iter().chain(below));
        if *method == Method::Unsubscribe {
            return self.subscription(&name, observed, *method).await;
        }
        let group = self.group(&name).await?.ok_or_else(not_found)?;
        if group.role_of(asker).is_none() && !group.is_public() {
            return Err(Code::NotAllowed.because("the group is for its members"));
        }
        match (rest.first(), method) {
            (None | Some(&"members"), Method::Subscribe) => {
                self.subscription(&name, observed, *method).await
            }
            (None, Method::Get) => Ok(Effect::answer(resource("group", &group.document))),
            (None, Method::Delete) if group.role_of(asker) == Some(Role::Owner) => {
                self.dissolve(&group).await.map(|()| Effect::stored())
            }
            (None, _) => Err(Code::NotAllowed.because("only an owner may delete a group")),
            (Some(&"members"), _) => self.members(&group, asker, command).await,
            _ => Err(not_found()),
        }
    }

    /// Who gets a message that `author` sends to the group.
    pub(super) async fn audience(
        &self,
        name: &Name,
        author: &Name,
    ) -> Result<Vec<Address>, Reason> {
        let group =
            self.group(name).await?.ok_or_else(|| Code::NoRecipient.because("no such group"))?;
        if group.role_of(author) < Some(Role::Member) {
            return Err(Code::NotAuthorized
                .because("only a group's members may send to it, and not its listeners"));
        }
        let is_covered = |member: &Name| {
            member.instance.is_some()
                && group.members.iter().any(|(other, _)| other.address == member.address.bare())
        };
        let others = group
            .members
            .iter()
            .map(|(member, _)| member)
            .filter(|member| !member.address.includes(&author.address) && !is_covered(member));
        Ok(others.map(|member| member.address.clone()).collect())
    }

    pub(super) async fn may_see_group(&self, name: &Name, client: &Name) -> Result<bool, Reason> {
        Ok(self
            .group(name)
            .await?
            .is_some_and(|group| group.is_public() || group.role_of(client).is_some()))
    }

    /// Dissolves those that end with this session, and takes a guest out of the rest.
    pub(super) async fn end_groups(&self) -> Result<(), Reason> {
        let own = &self.actor.name;
        for (key, session) in self.world.list(&own.address, FOUNDED).await? {
            if session == self.actor.session
                && let Some(group) = self.founded_group(&key, own).await?
            {
                self.dissolve(&group).await?;
            }
        }
        if self.actor.is_guest {
            for group in self.groups_of(own).await? {
                for (seated, _) in &group.members {
                    self.seat(&group, seated, None).await?;
                }
            }
        }
        Ok(())
    }

    async fn put_group(
        &self,
        asker: &Name,
        in_uri: Option<&String>,
        mut document: Document,
        method: Method,
    ) -> Result<Effect, Reason> {
        let name = in_uri
            .cloned()
            .or(document.take("identity")?)
            .unwrap_or_else(|| (self.config.new_id)().to_string());
        let (name, kind) = (self.group_name(&name)?, document.get::<Kind>("type")?);
        let before = self.group(&name).await?;
        let fixed = match &before {
            Some(group) if group.role_of(asker) < Some(Role::Moderator) => {
                return Err(Code::NotAllowed
                    .because("the group exists, and only its moderators may change it"));
            }
            Some(group)
                if kind.is_some_and(|kind| {
                    (kind == Kind::Temporary)
                        != (group.document.get("type") == Ok(Some(Kind::Temporary)))
                }) =>
            {
                return Err(
                    Code::NotAllowed.because("a group is temporary from the start, or never")
                );
            }
            Some(group) => group.document.clone(),
            None => Document::default()
                .with("creator", asker.identity())
                .with("created", self.now())
                .with("type", kind.unwrap_or(Kind::Private)),
        };
        let base = if method == Method::Merge { fixed.clone() } else { Document::default() };
        let mut document = base
            .merge(document)
            .with("type", kind.or(fixed.get("type")?))
            .with("identity", name.identity());
        for key in ["creator", "created"] {
            document = document.with(key, fixed.get::<String>(key)?);
        }
        let document = document.with("members", path(["groups", &name.identity(), "members"]));

        let (mut write, response) =
            (Write::put(DOCUMENT, document.to_record()?), resource("group", &document));
        if let Some(group) = before {
            self.write(&name, GROUP, group.lasting(write)).await?;
            self.announce(&name, &group.path(&[]), Some(response.clone())).await?;
            return Ok(Effect::Stored(response.into()));
        }
        let session = (kind == Some(Kind::Temporary) || self.actor.is_guest)
            .then(|| self.actor.name.address.clone());
        write.changes.extend(
            session.as_ref().map(|session| (SESSION.to_owned(), Some(session.to_string().into()))),
        );
        let group = Group { name, document, session, members: Vec::new() };
        self.count_against(asker, &group).await?;
        if self
            .world
            .write(&group.name.address, GROUP, group.lasting(write).only_if(DOCUMENT, None))
            .await?
            != Written::Done
        {
            return Err(Code::NotAllowed.because("the group exists"));
        }
        self.seat(&group, &asker.bare(), Some(Role::Owner)).await?;
        Ok(Effect::Stored(response.into()))
    }

    /// A group counts against its creator until it is dissolved, whoever is in it by then. The record is
    /// the id of the session that it ends with, if any.
    async fn count_against(&self, creator: &Name, group: &Group) -> Result<(), Reason> {
        let (most, owner) = (self.config.limits.get().groups, &creator.address);
        let session = group.session.as_ref().map_or("", |_| &self.actor.session).to_owned();
        let mut write = Write::put(group.name.identity(), session);
        write.room = Some((most, usize::MAX));
        write.life = (self.actor.is_guest && creator.has_identity_of(&self.actor.name))
            .then_some(30 * GUEST_LIFE);
        if self.world.write(owner, FOUNDED, write.clone()).await? == Written::Done {
            return Ok(());
        }
        for key in self.world.list(owner, FOUNDED).await?.into_keys() {
            if self.founded_group(&key, creator).await?.is_none() {
                write.changes.entry(key).or_default();
            }
        }
        match self.world.write(owner, FOUNDED, write).await? {
            Written::Done => Ok(()),
            _ => {
                Err(Code::Quota
                    .because(format!("the identity has made max-groups ({most}) already")))
            }
        }
    }

    /// `None` if it has gone, or another has made one of that name since.
    async fn founded_group(&self, name: &str, creator: &Name) -> Result<Option<Group>, Reason> {
        let is_own = |group: &Group| {
            let named = group.document.get::<String>("creator").ok().flatten().unwrap_or_default();
            Name::parse(&named, "").is_ok_and(|named| named.has_identity_of(creator))
        };
        Ok(self.group(&self.group_name(name)?).await?.filter(is_own))
    }

    async fn group(&self, name: &Name) -> Result<Option<Group>, Reason> {
        let records = self.world.list(&name.address, GROUP).await?;
        let Some(document) = records.get(DOCUMENT) else { return Ok(None) };
        let mut members = Vec::new();
        for json in self.world.list(&name.address, MEMBERS).await?.values() {
            let member = Document::stored(json)?;
            members.push((
                Name::parse(&member.get::<String>("address")?.unwrap_or_default(), "")?,
                member.get("role")?.unwrap_or(Role::Member),
            ));
        }
        let session =
            records.get(SESSION).and_then(|session| str::from_utf8(session).ok()?.parse().ok());
        let group =
            Group { name: name.clone(), document: Document::stored(document)?, session, members };
        match &group.session {
            Some(session)
                if *session != self.actor.name.address && !self.is_connected(session).await? =>
            {
                self.clear_group(&group.name).await.map(|()| None)
            }
            _ => Ok(Some(group)),
        }
    }

    /// Each has only the client's own seats. Those that are gone, or that it has left, are dropped from
    /// its list.
    async fn groups_of(&self, client: &Name) -> Result<Vec<Group>, Reason> {
        let (mut groups, mut stale) = (Vec::new(), Vec::new());
        for (key, name) in self.world.list(&client.address, MEMBERSHIPS).await? {
            let mut group = self.group(&self.group_name(&String::from_utf8_lossy(&name))?).await?;
            if let Some(group) = &mut group {
                group.members.retain(|(member, _)| member.has_identity_of(client));
                group.members.shrink_to_fit();
            }
            match group.filter(|group| !group.members.is_empty()) {
                Some(group) => groups.push(group),
                None => stale.push(key),
            }
        }
        if !stale.is_empty() {
            self.world.write(&client.address, MEMBERSHIPS, Write::remove(stale)).await?;
        }
        Ok(groups)
    }

    async fn dissolve(&self, group: &Group) -> Result<(), Reason> {
        self.announce(&group.name, &group.path(&[]), None).await?;
        for (member, _) in &group.members {
            self.list_membership(group, member, false).await?;
        }
        self.clear_group(&group.name).await
    }

    /// The group itself goes last, so that no new one can inherit its members.
    async fn clear_group(&self, name: &Name) -> Result<(), Reason> {
        for shelf in [observers::SHELF, MEMBERS, GROUP] {
            self.world.clear(&name.address, shelf).await?;
        }
        Ok(())
    }

    pub(super) async fn list_membership(
        &self,
        group: &Group,
        member: &Name,
        is_member: bool,
    ) -> Result<(), Reason> {
        let key = group.name.address.as_str();
        let write =
            if is_member { Write::put(key, group.name.identity()) } else { Write::remove([key]) };
        self.write(member, MEMBERSHIPS, write).await?;
        self.announce(
            &member.bare(),
            &group.path(&[]),
            is_member.then(|| resource("group", &group.document)),
        )
        .await
    }

    fn group_name(&self, text: &str) -> Result<Name, Reason> {
        let domain = &self.config.domain;
        let name = Name::parse(text, &format!("groups.{domain}"))
            .ok()
            .filter(|name| name.party(domain) == Ok(Party::Group));
        name.map(|name| name.bare())
            .ok_or_else(|| Code::BadArgument.because(format!("a group is id@groups.{domain}")))
    }
}

const GROUP: &str = "group";
pub(super) const MEMBERS: &str = "members";
const MEMBERSHIPS: &str = "memberships";
const FOUNDED: &str = "founded";
const DOCUMENT: &str = "document";
const SESSION: &str = "session";
