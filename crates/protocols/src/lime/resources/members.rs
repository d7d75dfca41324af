//! `/groups/{group}/members`.

use trunkline_model::Write;

use super::document::{Document, collection, resource};
use super::groups::{Group, MEMBERS, Role, highest_role};
use super::{Command, Effect, Office, World, not_found, unknown_method};
use crate::lime::envelope::Method;
use crate::lime::name::Party;
use crate::lime::{Code, Name, Reason};

impl<W: World> Office<'_, W> {
    /// The asker may see the group.
    pub(super) async fn members(
        &self,
        group: &Group,
        asker: &Name,
        command: &Command<'_>,
    ) -> Result<Effect, Reason> {
        let domain = &self.config.domain;
        let in_uri = command.location.node_from(3, domain)?;
        let seat_of =
            |member: &Name| group.members.iter().find(|(other, _)| other.address == member.address);
        let (member, role) = match (command.method, in_uri) {
            (Method::Get, None) => {
                return collection(
                    ITEM,
                    group.members.iter().map(describe).collect(),
                    command.location,
                )
                .map(Effect::answer);
            }
            (Method::Get, Some(member)) => {
                return Ok(Effect::answer(resource(
                    ITEM,
                    &describe(seat_of(&member).ok_or_else(not_found)?),
                )));
            }
            (Method::Delete, Some(member)) => {
                group.seats_of(&member).next().ok_or_else(not_found)?;
                (member, None)
            }
            (Method::Set | Method::Merge, in_uri) => {
                let document = Document::of(command.envelope, ITEM)?;
                let named = document
                    .get::<String>("address")?
                    .or(document.get("identity")?)
                    .map(|text| Name::parse(&text, domain));
                let member = in_uri
                    .or(named.transpose()?)
                    .filter(|member| member.party(domain) == Ok(Party::Client));
                let member = member.ok_or_else(|| {
                    Code::BadArgument.because(format!("a member needs an `address` at {domain}"))
                })?;
                let kept = seat_of(&member)
                    .map(|&(_, role)| role)
                    .filter(|_| command.method == Method::Merge);
                (member, Some(document.get("role")?.or(kept).unwrap_or(Role::Member)))
            }
            _ => return Err(unknown_method()),
        };

        self.check_change(group, asker, &member, role).await?;
        self.seat(group, &member, role).await.map(|()| Effect::stored())
    }

    async fn check_change(
        &self,
        group: &Group,
        asker: &Name,
        member: &Name,
        role: Option<Role>,
    ) -> Result<(), Reason> {
        let (before, power) = (highest_role(group.seats_of(member)), group.role_of(asker));
        let is_new = role.is_some() && before.is_none();
        let is_allowed = match power {
            Some(Role::Owner) => true,
            // A second seat would outlast a moderator's change to the first.
            _ if member.has_identity_of(asker) && is_new => {
                power.is_none() && role <= Some(Role::Member)
            }
            // Anyone may leave or step down.
            _ if member.has_identity_of(asker) => role <= power && before <= power,
            Some(Role::Moderator) => before < power && role < power,
            _ => false,
        };
        if !is_allowed {
            return Err(Code::NotAllowed.because("the asker's role in the group does not allow it"));
        }
        let others =
            group.members.iter().filter(|(other, _)| !member.address.includes(&other.address));
        if before == Some(Role::Owner) && role.max(highest_role(others)) < before {
            return Err(
                Code::NotAllowed.because("a group keeps its last owner; delete the group instead")
            );
        }
        // Each member takes room in the store, so none can be made up.
        if is_new
            && self.world.connections(&member.address).await?.is_empty()
            && self.world.inbox_size(&member.address).await?.is_none()
        {
            return Err(
                Code::NotFound.because("a new member must have an account, or be connected")
            );
        }
        Ok(())
    }

    /// Gives a member its role, or removes it. A bare identity's seat takes the place of its instances'.
    pub(super) async fn seat(
        &self,
        group: &Group,
        member: &Name,
        role: Option<Role>,
    ) -> Result<(), Reason> {
        let (key, document) =
            (member.address.as_str(), role.map(|role| describe(&(member.clone(), role))));
        let has_other_seat =
            group.seats_of(&member.bare()).count() > group.seats_of(member).count();
        let mut write =
            Write::remove(group.seats_of(member).map(|(seated, _)| seated.address.as_str()));
        write
            .changes
            .insert(key.to_owned(), document.as_ref().map(|document| document.to_json().into()));
        self.write(&group.name, MEMBERS, group.lasting(write)).await?;
        self.list_membership(group, member, role.is_some() || has_other_seat).await?;
        self.announce(
            &group.name,
            &group.path(&["members", &member.to_string()]),
            document.map(|document| resource(ITEM, &document)),
        )
        .await
    }
}

fn describe((member, role): &(Name, Role)) -> Document {
    Document::default().with("address", member.to_string()).with("role", role)
}

const ITEM: &str = "groupmember";
