//! `send`, `call` and `consume`.

use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStringExt;
use std::process::ExitCode;

use anyhow::{Context, Result};
use trunkline_client::api::{CallRequest, Message, Outcome, SendRequest, Verdict};
use trunkline_client::{Backend, Code, Relay};
use trunkline_model::Limits;
use trunkline_proto::ToJson;

use crate::output::{Column, Output, printable};
use crate::settings::remote::{CallSettings, ConsumeSettings, SendSettings};

pub async fn send(mut relay: Relay, output: Output, settings: &SendSettings) -> Result<ExitCode> {
    const COLUMNS: &[Column] = &[
        ("TARGET", "/address"),
        ("OUTCOME", "/outcome"),
        ("COUNT", "/count"),
        ("REASON", "/reason"),
    ];
    let SendSettings { call, also, ttl, confirm, receipt } = settings;
    let targets = [&call.target].into_iter().chain(also).cloned().collect();
    let request = SendRequest {
        targets,
        message: Some(message(call)?),
        ttl: ttl.map(TryInto::try_into).transpose()?,
        confirm: *confirm,
        receipt: *receipt,
    };
    let response = relay.send(within(call, request)).await?.into_inner();
    let rows = if output.is_json {
        vec![response.to_json()]
    } else {
        response.deliveries.iter().map(ToJson::to_json).collect()
    };
    output.table(COLUMNS, rows)?;
    Ok(response
        .deliveries
        .iter()
        .map(|delivery| exit_code(delivery.outcome()))
        .max()
        .unwrap_or(0)
        .into())
}

pub async fn call(mut relay: Relay, output: Output, settings: &CallSettings) -> Result<ExitCode> {
    let request =
        CallRequest { target: settings.target.clone(), message: Some(message(settings)?) };
    let reply = match relay.call(within(settings, request)).await {
        Ok(response) => response.into_inner().reply.unwrap_or_default(),
        Err(status) => {
            let outcome = match status.code() {
                Code::NotFound => Outcome::Offline,
                Code::FailedPrecondition => Outcome::Rejected,
                Code::Unavailable => Outcome::Unavailable,
                Code::Unknown | Code::DeadlineExceeded => Outcome::Unknown,
                _ => return Err(status.into()),
            };
            eprintln!("error: {}", super::explain(&status, &settings.api.api));
            return Ok(exit_code(outcome).into());
        }
    };
    match str::from_utf8(&reply.body) {
        _ if output.is_json => output.line(&[], &reply.to_json())?,
        _ if !reply.error.is_empty() => {
            eprintln!("error: the client says: {}", printable(&reply.error))
        }
        Ok(text) if io::IsTerminal::is_terminal(&io::stdout()) => {
            text.lines().try_for_each(|line| writeln!(io::stdout(), "{}", printable(line)))?
        }
        _ => io::stdout().write_all(&reply.body).and_then(|()| io::stdout().flush())?,
    }
    Ok(if reply.error.is_empty() { 0 } else { 7 }.into())
}

/// An event is settled only once it has been printed.
pub async fn consume(backend: &Backend, output: Output, settings: &ConsumeSettings) -> Result<()> {
    const COLUMNS: &[Column] = &[
        ("", "/client"),
        ("", "/message/type"),
        ("", "/message/text /message/body /receipt /device_change"),
    ];
    let verdict = Verdict::from_str_name(&format!("VERDICT_{}", settings.verdict.to_uppercase()));
    let mut consumer = backend.consume(&settings.service, settings.count.unwrap_or(0)).await?;
    eprintln!("consuming {}", settings.service);
    for _ in 0..settings.count.map_or(u64::MAX, u64::from) {
        let event = tokio::select! {
            event = consumer.next() => event?,
            _ = tokio::signal::ctrl_c() => break,
        };
        output.line(COLUMNS, &event.to_json())?;
        if let Some(verdict) = verdict {
            consumer.settle(&event, verdict, "settled from the command line").await?;
        }
    }
    Ok(consumer.close().await?)
}

fn message(settings: &CallSettings) -> Result<Message> {
    let mut body = Vec::new();
    match settings.body.clone().filter(|body| body != "-") {
        Some(given) => body = given.into_vec(),
        None => drop(
            io::stdin()
                .take(Limits::BODY_CEILING as u64 + 1)
                .read_to_end(&mut body)
                .context("cannot read the body")?,
        ),
    }
    let [id, r#type, in_reply_to] = [&settings.id, &settings.r#type, &settings.in_reply_to]
        .map(|text| text.clone().unwrap_or_default());
    let (service, headers) = (settings.service.clone(), settings.header.iter().cloned().collect());
    Ok(Message {
        id,
        service,
        r#type,
        body: body.into(),
        in_reply_to,
        error: String::new(),
        headers,
    })
}

fn within<T>(settings: &CallSettings, message: T) -> tonic::Request<T> {
    let mut request = tonic::Request::new(message);
    request.set_timeout(settings.timeout);
    request
}

fn exit_code(outcome: Outcome) -> u8 {
    match outcome {
        Outcome::Sent | Outcome::Delivered | Outcome::Stored => 0,
        Outcome::Offline | Outcome::Expired => 3,
        Outcome::Rejected => 4,
        Outcome::Unavailable => 5,
        Outcome::Unknown | Outcome::Unspecified => 6,
    }
}
