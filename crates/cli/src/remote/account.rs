//! `trunkline account`: LIME's accounts, through any router's API.

use std::io::{self, IsTerminal, Read};

use anyhow::{Context, Result, ensure};
use serde_json::json;
use trunkline_client::Relay;
use trunkline_client::api::{AccountRequest, ListAccountsRequest, PutAccountRequest};
use trunkline_proto::ToJson;

use crate::output::{Column, Output};
use crate::settings::remote::AccountAction;

pub async fn run(mut relay: Relay, output: Output, action: &AccountAction) -> Result<()> {
    const COLUMNS: &[Column] = &[
        ("ADDRESS", "/address"),
        ("PASSWORD", "/has_password"),
        ("KEY", "/key /has_key"),
        ("INBOX", "/inbox_size"),
    ];
    let request = |identity: &str| AccountRequest { address: address(identity) };
    let account = match action {
        AccountAction::Set { identity, password, new_key, inbox_size } => {
            let key = new_key.then(|| format!("{:032x}", rand::random::<u128>()));
            let password = password.then(read_password).transpose()?.map(Into::into);
            let request = PutAccountRequest {
                address: address(identity),
                password,
                key: key.clone().map(Into::into),
                inbox_size: *inbox_size,
            };
            let mut account = relay.put_account(request).await?.get_ref().to_json();
            if let Some(key) = key {
                account["key"] = key.into();
            }
            account
        }
        AccountAction::Show { identity } => {
            relay.get_account(request(identity)).await?.get_ref().to_json()
        }
        AccountAction::Delete { identity } => {
            let deleted = relay.delete_account(request(identity)).await?.into_inner().address;
            return Ok(output.table(&[("DELETED", "/deleted")], [json!({ "deleted": deleted })])?);
        }
        AccountAction::List => {
            let mut page_token = String::new();
            loop {
                let page =
                    relay.list_accounts(ListAccountsRequest { page_token }).await?.into_inner();
                page.addresses.iter().try_for_each(|address| {
                    output.line(&COLUMNS[..1], &json!({ "address": address }))
                })?;
                page_token = page.next_page_token;
                if page_token.is_empty() {
                    return Ok(());
                }
            }
        }
    };
    Ok(output.table(COLUMNS, [account])?)
}

/// Takes `name@domain` as a client writes it, or an address as the API does.
fn address(identity: &str) -> String {
    let escaped = || identity.replace('%', "%25").replace('*', "%2A");
    if identity.starts_with("lime://") {
        identity.to_owned()
    } else {
        format!("lime://{}", escaped())
    }
}

fn read_password() -> Result<String> {
    let mut password = String::new();
    if io::stdin().is_terminal() {
        password = rpassword::prompt_password("Password: ")?;
    } else {
        io::stdin().take(4096).read_to_string(&mut password).context("cannot read the password")?;
    }
    let password = password.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
    ensure!(!password.is_empty(), "the password is empty");
    Ok(password.to_owned())
}
