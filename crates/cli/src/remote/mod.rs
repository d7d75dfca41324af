//! The subcommands that call a cluster's API.

mod account;
mod inspect;
mod messages;

use std::process::ExitCode;

use anyhow::{Result, anyhow};
use trunkline_client::api::DisconnectRequest;
use trunkline_client::{Code, Status};
use trunkline_proto::ToJson;

use crate::output::Output;
use crate::settings::remote::{
    AccountSettings, ApiSettings, CallSettings, ConsumeSettings, Remote, SendSettings,
    SpoolSettings,
};

pub async fn run(command: &Remote) -> Result<ExitCode> {
    let (Remote::Send(SendSettings { call: CallSettings { api, .. }, .. })
    | Remote::Call(CallSettings { api, .. })
    | Remote::Consume(ConsumeSettings { api, .. })
    | Remote::Presence { api, .. }
    | Remote::Nodes(api)
    | Remote::Mailbox { api, .. }
    | Remote::Spool(SpoolSettings { api, .. })
    | Remote::Disconnect { api, .. }
    | Remote::Account(AccountSettings { api, .. })) = command;
    act(command, api).await.map_err(|error| match error.downcast::<Status>() {
        Ok(status) => anyhow!(explain(&status, &api.api)),
        Err(error) => error,
    })
}

async fn act(command: &Remote, api: &ApiSettings) -> Result<ExitCode> {
    let (backend, output) = (api.backend()?, Output { is_json: api.json });
    let mut relay = backend.relay();
    match command {
        Remote::Send(settings) => return messages::send(relay, output, settings).await,
        Remote::Call(settings) => return messages::call(relay, output, settings).await,
        Remote::Consume(settings) => messages::consume(&backend, output, settings).await?,
        Remote::Presence { pattern, watch: false, .. } => {
            inspect::presence(relay, output, pattern).await?
        }
        Remote::Presence { pattern, .. } => inspect::watch(relay, output, pattern).await?,
        Remote::Nodes(_) => inspect::nodes(relay, output).await?,
        Remote::Mailbox { address, limit, .. } => {
            inspect::mailbox(relay, output, address, *limit).await?
        }
        Remote::Spool(settings) => inspect::spool(relay, output, settings).await?,
        Remote::Disconnect { target, reason, revoke, .. } => {
            let response = relay
                .disconnect(DisconnectRequest {
                    target: target.clone(),
                    reason: reason.clone(),
                    revoke: *revoke,
                })
                .await?;
            output.table(&[("DISCONNECTED", "/disconnected")], [response.get_ref().to_json()])?;
        }
        Remote::Account(settings) => account::run(relay, output, &settings.action).await?,
    }
    Ok(ExitCode::SUCCESS)
}

pub fn explain(status: &Status, address: &str) -> String {
    let causes = std::iter::successors(std::error::Error::source(status), |error| error.source());
    match (causes.last(), status.code()) {
        (Some(cause), _) => format!("no answer from a router at {address} (--api): {cause}"),
        (None, Code::Unauthenticated) => format!("{}: set TRUNKLINE_API_KEY", status.message()),
        (None, code) => format!("{} ({code:?})", status.message()),
    }
}
