//! `/groups/{group}/members`.

use trunkline_model::Write;

use super::document::{Document, collection, resource};
use super::groups::{Group, MEMBERS, Role};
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
                (seat_of(&member).ok_or_else(not_found)?.0.clone(), None)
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

        let (before, power) = (seat_of(&member).map(|&(_, role)| role), group.role_of(asker));
        let is_allowed = match power {
            Some(Role::Owner) => true,
            // Anyone may leave or step down, and join a public group. A listener cannot promote itself.
            _ if member.has_identity_of(asker) => role <= power.or(Some(Role::Member)),
            Some(Role::Moderator) => before < power && role < power,
            _ => false,
        };
        if !is_allowed {
            return Err(Code::NotAllowed.because("the asker's role in the group does not allow it"));
        }
        if before == Some(Role::Owner)
            && role != before
            && group.members.iter().filter(|(_, role)| *role == Role::Owner).count() == 1
        {
            return Err(
                Code::NotAllowed.because("a group keeps its last owner; delete the group instead")
            );
        }
        self.seat(group, &member, role).await.map(|()| Effect::stored())
    }

    /// Gives a member its role, or removes it.
    pub(super) async fn seat(
        &self,
        group: &Group,
        member: &Name,
        role: Option<Role>,
    ) -> Result<(), Reason> {
        let (key, document) =
            (member.address.as_str(), role.map(|role| describe(&(member.clone(), role))));
        let has_other_seat = group
            .members
            .iter()
            .any(|(other, _)| other.has_identity_of(member) && other.address != member.address);
        let write = document
            .as_ref()
            .map_or_else(|| Write::remove([key]), |document| Write::put(key, document.to_json()));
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
