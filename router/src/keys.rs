//! API keys, and what each may do.

use std::fmt;
use std::sync::Arc;

use tonic::Status;
use trunkline_model::ServiceName;
use trunkline_runtime::Secret;

use crate::Router;

#[derive(Clone, Debug, PartialEq)]
pub struct ApiKey {
    pub secret: Secret,
    /// Those that it may send as and consume. `None` is all.
    pub services: Option<Vec<ServiceName>>,
    pub rights: Vec<Right>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    Send,
    Consume,
    Presence,
    Admin,
}

impl ApiKey {
    pub fn unlimited(secret: Secret) -> Self {
        Self { secret, services: None, rights: Right::ALL.into() }
    }
}

impl Right {
    pub const ALL: [Self; 4] = [Self::Send, Self::Consume, Self::Presence, Self::Admin];
}

impl fmt::Display for Right {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Send => "send",
            Self::Consume => "consume",
            Self::Presence => "presence",
            Self::Admin => "admin",
        })
    }
}

/// The key that a call has shown, or none if the API is open.
#[derive(Clone)]
pub(crate) struct Access(Option<Arc<ApiKey>>);

impl Access {
    pub(crate) fn require(&self, right: Right) -> Result<(), Status> {
        let has_it = self.0.as_ref().is_none_or(|key| key.rights.contains(&right));
        has_it
            .then_some(())
            .ok_or_else(|| Status::permission_denied(format!("the key lacks the action `{right}`")))
    }

    /// The name has been checked, and so is fit to quote.
    pub(crate) fn require_service(&self, service: &str) -> Result<(), Status> {
        let own = self.0.as_ref().and_then(|key| key.services.as_ref());
        let has_it = own
            .is_none_or(|own| own.iter().any(|name| name.as_str().eq_ignore_ascii_case(service)));
        has_it.then_some(()).ok_or_else(|| {
            Status::permission_denied(format!("the key is not for the service {service}"))
        })
    }
}

impl Router {
    /// Whether the API needs no key.
    pub fn is_open(&self) -> bool {
        self.config.api_keys.get().is_empty()
    }

    /// Every key is compared, so the time shows neither which matched nor how nearly.
    pub(crate) fn authorize(&self, authorization: Option<&[u8]>) -> Result<Access, Status> {
        let keys = self.config.api_keys.get();
        if keys.is_empty() {
            return Ok(Access(None));
        }
        let missing = || {
            Status::unauthenticated(
                "every call needs the metadata `authorization: Bearer <API key>`",
            )
        };
        let offered = authorization.ok_or_else(missing)?;
        let found = keys
            .iter()
            .fold(None, |found, key| found.or(key.secret.is_borne_by(offered).then_some(key)));
        found
            .map(|key| Access(Some(key.clone())))
            .ok_or_else(|| Status::unauthenticated("wrong API key"))
    }

    /// Waits until a reload has removed or changed the key, and gives the status that ends its stream.
    pub(crate) async fn withdrawal(self: Arc<Self>, access: Access) -> Status {
        let mut reloads = self.reloads.subscribe();
        let stands = |keys: &[Arc<ApiKey>]| {
            access.0.as_ref().map_or(keys.is_empty(), |key| keys.contains(key))
        };
        while stands(&self.config.api_keys.get()) {
            // The sender is in `self`.
            let _ = reloads.changed().await;
        }
        Status::unauthenticated("the API key has been removed or changed")
    }
}
