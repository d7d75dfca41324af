//! LIME's accounts.

use std::sync::Arc;

use bytes::Bytes;
use tonic::Status;
use trunkline_model::{Address, Scheme};
use trunkline_proto::v1::{self, DisconnectRequest, ListAccountsResponse, PutAccountRequest};
use trunkline_runtime::password::{self, Turn};
use trunkline_store::{Account, Credential};

use super::{disconnect, invalid, unavailable};
use crate::Router;

pub(super) async fn put(
    router: &Router,
    request: PutAccountRequest,
) -> Result<v1::Account, Status> {
    let identity = identity(&request.address)?;
    let change = Account {
        password: hash("password", request.password).await?,
        key: hash("key", request.key).await?,
        inbox_size: request.inbox_size,
    };
    router.store.put_account(&identity, change).await.map_err(unavailable)?;
    get(router, &request.address).await
}

pub(super) async fn get(router: &Router, address: &str) -> Result<v1::Account, Status> {
    let identity = identity(address)?;
    let account = router.store.account(&identity).await.map_err(unavailable)?;
    let Account { password, key, inbox_size } =
        account.ok_or_else(|| Status::not_found(format!("{identity} has no account")))?;
    Ok(v1::Account {
        address: identity.to_string(),
        has_password: password.is_some(),
        has_key: key.is_some(),
        inbox_size,
    })
}

/// It does all its work even if there is no account, so that one that was cut short can be repeated.
pub(super) async fn delete(router: &Arc<Router>, address: &str) -> Result<v1::Account, Status> {
    let (identity, found) = (identity(address)?, get(router, address).await);
    router.store.delete_account(&identity).await.map_err(unavailable)?;
    let request = DisconnectRequest {
        target: identity.to_string(),
        reason: "the account was deleted".to_owned(),
        revoke: false,
    };
    disconnect::disconnect(router, request).await.and(found)
}

pub(super) async fn list(router: &Router, token: &str) -> Result<ListAccountsResponse, Status> {
    let from = if token.is_empty() { Ok(0) } else { token.parse() };
    let from = from.map_err(|_| invalid("page_token", "it is not one that was given out"))?;
    let (addresses, next) = router.store.accounts(from, PAGE).await.map_err(unavailable)?;
    Ok(ListAccountsResponse {
        addresses,
        next_page_token: next.map(|next| next.to_string()).unwrap_or_default(),
    })
}

fn identity(text: &str) -> Result<Address, Status> {
    let address: Address = text.parse().map_err(|error| invalid("address", error))?;
    let is_identity = matches!(address.names(), (identity, None) if matches!(identity.split('@').collect::<Vec<_>>()[..], [name, domain] if !name.is_empty() && !domain.is_empty() && !identity.contains('/')));
    (address.scheme() == Scheme::Lime && is_identity)
        .then_some(address)
        .ok_or_else(|| invalid("address", "an account is lime://name@domain"))
}

async fn hash(field: &str, secret: Option<Bytes>) -> Result<Option<Credential>, Status> {
    match secret {
        None => Ok(None),
        Some(secret) if secret.is_empty() => Ok(Some(Credential::new(String::new()))),
        Some(secret) if secret.len() > password::MAX_BYTES => {
            Err(invalid(field, format!("it is over {} bytes", password::MAX_BYTES)))
        }
        Some(secret) => Turn::take()
            .await
            .map_err(unavailable)?
            .hash(secret.into())
            .await
            .map(|hash| Some(Credential::new(hash)))
            .map_err(unavailable),
    }
}

const PAGE: usize = 1000;
