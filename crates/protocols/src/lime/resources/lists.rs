//! `/contacts` and `/delegations`: lists of items, each named by one of its fields.

use trunkline_model::Write;

use super::document::{Document, collection, resource};
use super::location::path;
use super::permission::Delegation;
use super::{Command, Effect, Office, World, not_found, unknown_method};
use crate::lime::envelope::Method;
use crate::lime::{Code, Name, Reason};

pub(super) struct List {
    /// Also its path.
    pub(super) shelf: &'static str,
    item: &'static str,
    named_by: &'static str,
    has_instances: bool,
    check: fn(&Document) -> Result<(), Reason>,
}

pub(super) const CONTACTS: List = List {
    shelf: "contacts",
    item: "contact",
    named_by: "identity",
    has_instances: false,
    check: |_| Ok(()),
};
pub(super) const DELEGATIONS: List = List {
    shelf: "delegations",
    item: "delegation",
    named_by: "target",
    has_instances: true,
    check: |document| Delegation::of(document).map(drop),
};

impl<W: World> Office<'_, W> {
    pub(super) async fn list(&self, list: &List, command: &Command<'_>) -> Result<Effect, Reason> {
        let Command { owner, method, location, envelope } = command;
        let document = (envelope.document().is_some()
            || matches!(method, Method::Set | Method::Merge))
        .then(|| Document::of(envelope, list.item))
        .transpose()?;
        let in_document = document
            .as_ref()
            .map(|document| document.get::<String>(list.named_by))
            .transpose()?
            .flatten();
        let in_document =
            in_document.map(|text| Name::parse(&text, &self.config.domain)).transpose()?;
        let [in_document, in_uri] = [in_document, location.node_from(1, &self.config.domain)?]
            .map(|name| name.map(|name| if list.has_instances { name } else { name.bare() }));
        if in_document.iter().zip(&in_uri).any(|(a, b)| a.address != b.address) {
            return Err(
                Code::BadArgument.because(format!("`{}` is not the one in the URI", list.named_by))
            );
        }
        let Some(item) = in_document.or(in_uri) else {
            if *method != Method::Get {
                return Err(
                    Code::BadArgument.because(format!("the command needs a `{}`", list.named_by))
                );
            }
            let items = self
                .world
                .list(&owner.address, list.shelf)
                .await?
                .into_values()
                .map(|json| Document::stored(&json));
            return collection(list.item, items.collect::<Result<_, _>>()?, location)
                .map(Effect::answer);
        };

        let key = item.address.as_str();
        let after = match (method, document) {
            (Method::Get, _) => {
                return Ok(Effect::answer(resource(
                    list.item,
                    &self.read(owner, list.shelf, key).await?.ok_or_else(not_found)?,
                )));
            }
            (Method::Set | Method::Merge, Some(document)) => {
                (list.check)(&document)?;
                Some(
                    self.put(
                        owner,
                        list.shelf,
                        key,
                        document.with(list.named_by, item.to_string()),
                        *method,
                    )
                    .await?,
                )
            }
            (Method::Delete, _) => {
                self.read(owner, list.shelf, key).await?.ok_or_else(not_found)?;
                self.write(owner, list.shelf, Write::remove([key])).await.map(|()| None)?
            }
            _ => return Err(unknown_method()),
        };
        self.announce(
            owner,
            &path([list.shelf, &item.to_string()]),
            after.map(|after| resource(list.item, &after)),
        )
        .await?;
        Ok(Effect::stored())
    }
}
