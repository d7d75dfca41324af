//! `trunkline account`: LIME's accounts, through any router's API.

use std::io::{self, IsTerminal, Read};

use anyhow::{Context, Result, anyhow, ensure};
use trunkline_client::Status;
use trunkline_client::api::{Account, AccountRequest, ListAccountsRequest, PutAccountRequest};

use crate::settings::{AccountAction, AccountSettings};

pub async fn run(settings: AccountSettings) -> Result<()> {
    let mut relay = settings.api.backend()?.relay();
    let request = |identity: &str| AccountRequest { address: address(identity) };
    let account = match &settings.action {
        AccountAction::Set { identity, password, new_key, inbox_size } => {
            let key = new_key.then(|| format!("{:032x}", rand::random::<u128>()));
            let password = password.then(read_password).transpose()?.map(Into::into);
            let request = PutAccountRequest {
                address: address(identity),
                password,
                key: key.clone().map(Into::into),
                inbox_size: *inbox_size,
            };
            relay
                .put_account(request)
                .await
                .inspect(|_| key.iter().for_each(|key| println!("key       {key}")))
        }
        AccountAction::Show { identity } => relay.get_account(request(identity)).await,
        AccountAction::Delete { identity } => {
            println!(
                "deleted {}",
                relay.delete_account(request(identity)).await.map_err(failed)?.into_inner().address
            );
            return Ok(());
        }
        AccountAction::List => {
            let mut page_token = String::new();
            loop {
                let page = relay
                    .list_accounts(ListAccountsRequest { page_token })
                    .await
                    .map_err(failed)?
                    .into_inner();
                page.addresses.iter().for_each(|address| println!("{address}"));
                page_token = page.next_page_token;
                if page_token.is_empty() {
                    return Ok(());
                }
            }
        }
    };
    let Account { address, has_password, has_key, inbox_size } =
        account.map_err(failed)?.into_inner();
    let schemes: Vec<_> = [(has_password, "plain"), (has_key, "key")]
        .into_iter()
        .filter_map(|(has, scheme)| has.then_some(scheme))
        .collect();
    println!(
        "address   {address}\nschemes   {}",
        if schemes.is_empty() { "none".to_owned() } else { schemes.join(", ") }
    );
    println!(
        "inbox     {}",
        inbox_size.map_or("a whole mailbox".to_owned(), |size| size.to_string())
    );
    Ok(())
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

fn failed(status: Status) -> anyhow::Error {
    anyhow!("{} ({:?})", status.message(), status.code())
}
