//! What one identity has let another do: by sharing with a contact, or by a delegation.

use serde::Deserialize;

use super::document::Document;
use super::lists::{CONTACTS, DELEGATIONS};
use super::location::is_within;
use super::{Location, Office, World};
use crate::json::object;
use crate::lime::envelope::{Body, Envelope, Event, Method, Status};
use crate::lime::{Code, Name, Reason};

/// A list that is absent allows everything, and so does a field.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Delegation {
    envelope_types: Option<Vec<EnvelopeType>>,
    messages: Option<Vec<MessageScope>>,
    notifications: Option<Vec<NotificationScope>>,
    commands: Option<Vec<CommandScope>>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum EnvelopeType {
    Message,
    Notification,
    Command,
}

#[derive(Deserialize)]
struct MessageScope {
    r#type: Option<String>,
}

#[derive(Deserialize)]
struct NotificationScope {
    event: Option<Event>,
}

#[derive(Deserialize)]
struct CommandScope {
    method: Option<Method>,
    uri: Option<String>,
    status: Option<Status>,
}

impl Delegation {
    pub(super) fn of(document: &Document) -> Result<Self, Reason> {
        object(&document.to_json()).map_err(|why| Code::BadArgument.because(why))
    }

    fn covers(&self, body: &Body, mime: Option<&str>, domain: &str) -> bool {
        fn any<T>(list: &Option<Vec<T>>, allows: impl FnMut(&T) -> bool) -> bool {
            list.as_ref().is_none_or(|list| list.iter().any(allows))
        }
        let path = |uri: &str| Location::parse(uri, domain).map(|location| location.path());
        let (kind, is_in_scope) = match body {
            Body::Message => (
                EnvelopeType::Message,
                any(&self.messages, |scope| {
                    scope.r#type.as_ref().is_none_or(|allowed| {
                        mime.is_some_and(|mime| mime.eq_ignore_ascii_case(allowed))
                    })
                }),
            ),
            Body::Notification { event } => (
                EnvelopeType::Notification,
                any(&self.notifications, |scope| {
                    scope.event.is_none_or(|allowed| allowed == *event)
                }),
            ),
            Body::Request { method, uri } => (
                EnvelopeType::Command,
                any(&self.commands, |scope| {
                    let is_below = |allowed: &String| matches!((path(uri), path(allowed)), (Ok(path), Ok(allowed)) if is_within(&path, &allowed));
                    scope.status.is_none()
                        && scope.method.is_none_or(|allowed| allowed == *method)
                        && scope.uri.as_ref().is_none_or(is_below)
                }),
            ),
            Body::Response { method, status } => (
                EnvelopeType::Command,
                any(&self.commands, |scope| {
                    scope.uri.is_none()
                        && scope.method.is_none_or(|allowed| allowed == *method)
                        && scope.status.is_none_or(|allowed| allowed == *status)
                }),
            ),
            Body::Session(_) => return false,
        };
        is_in_scope && any(&self.envelope_types, |allowed| *allowed == kind)
    }
}

impl<W: World> Office<'_, W> {
    pub(super) async fn may_send_for(
        &self,
        principal: &Name,
        envelope: &Envelope,
    ) -> Result<bool, Reason> {
        self.has_delegated(principal, &self.actor.name, &envelope.body, envelope.mime.as_deref())
            .await
    }

    pub(super) async fn may_command(
        &self,
        asker: &Name,
        owner: &Name,
        method: Method,
        location: &Location,
    ) -> Result<bool, Reason> {
        let sharing = match (location.name(), method) {
            _ if owner.has_identity_of(asker) => return Ok(true),
            // A delegate could otherwise widen its own powers, or pass them on.
            ("delegations", Method::Set | Method::Merge | Method::Delete) => return Ok(false),
            ("presence", Method::Get | Method::Subscribe) => Some("sharePresence"),
            ("account", Method::Get | Method::Subscribe) => Some("shareAccountInfo"),
            _ => None,
        };
        if let Some(flag) = sharing
            && let Some(contact) =
                self.read(owner, CONTACTS.shelf, asker.address.identity()).await?
            && contact.is(flag)
            && !contact.is("isPending")
        {
            return Ok(true);
        }
        self.has_delegated(owner, asker, &Body::Request { method, uri: location.path() }, None)
            .await
    }

    async fn has_delegated(
        &self,
        principal: &Name,
        delegate: &Name,
        body: &Body,
        mime: Option<&str>,
    ) -> Result<bool, Reason> {
        for target in [delegate.address.identity(), delegate.address.as_str()] {
            if let Some(document) = self.read(principal, DELEGATIONS.shelf, target).await?
                && Delegation::of(&document)?.covers(body, mime, &self.config.domain)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
