//! `trunkline doctor`: what is wrong with this machine's set-up, and what to do about it.

use std::fmt::Display;
use std::process::ExitCode;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::Result;
use serde_json::{Value, json};
use tokio::net::lookup_host;
use trunkline_client::api::{ListNodesRequest, ListSpoolsRequest};
use trunkline_client::{Relay, Status};
use trunkline_node::LinkCredentials;
use trunkline_runtime::metrics::Registry;
use trunkline_runtime::process::raise_descriptor_limit;
use trunkline_runtime::tls::{Certificates, Connector};
use trunkline_store::RedisStore;

use crate::output::Output;
use crate::remote::explain;
use crate::serve::redis_config;
use crate::settings::{DoctorSettings, SecretName, Secrets, api_keys, remote};

/// A setting that is wrong in itself has been reported before this.
pub async fn run(settings: &DoctorSettings) -> Result<ExitCode> {
    let secrets = Secrets::load(settings.common.secrets_dir.as_deref())?;
    let mut doctor = Doctor { settings, secrets, findings: Vec::new() };
    doctor.check_settings();
    doctor.check_redis().await;
    let link_tls = doctor.check_certificates();
    doctor.check_descriptors();
    doctor.check_links(link_tls).await;
    doctor.check_cluster().await;
    let has_failed = doctor.findings.iter().any(|finding| finding["result"] == FAIL);
    Output { is_json: settings.json }.table(
        &[("CHECK", "/check"), ("RESULT", "/result"), ("FINDING", "/finding")],
        doctor.findings,
    )?;
    Ok(if has_failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

struct Doctor<'a> {
    settings: &'a DoctorSettings,
    secrets: Secrets,
    findings: Vec<Value>,
}

impl Doctor<'_> {
    fn check_settings(&mut self) {
        let DoctorSettings { routing, clients, .. } = self.settings;
        let authenticator =
            clients.tokens.authenticator(self.secrets.get(SecretName::Jwt).cloned());
        match api_keys(&self.secrets, &routing.api_keys).and(authenticator) {
            Ok(_) => self.note("settings", OK, "all are known and well formed"),
            Err(error) => self.note("settings", FAIL, format_args!("{error:#}")),
        }
        for (name, needed_by) in [
            (SecretName::Cluster, "every server"),
            (SecretName::ApiKey, "a router"),
            (SecretName::Device, "a node"),
        ] {
            let variable = name.variable();
            match self.secrets.get(name).map(|secret| secret.expose().len()) {
                None => self.note(
                    "secrets",
                    if name == SecretName::Cluster { FAIL } else { WARN },
                    format_args!(
                        "{variable} is missing, and {needed_by} needs it: see `trunkline secrets`"
                    ),
                ),
                Some(..20) => self.note(
                    "secrets",
                    WARN,
                    format_args!("{variable} is short enough to guess: see `trunkline secrets`"),
                ),
                Some(_) => self.note("secrets", OK, format_args!("{variable} is set")),
            }
        }
    }

    async fn check_redis(&mut self) {
        let Some(url) = &self.settings.redis else {
            return self.note("redis", FAIL, "there is none: give --redis");
        };
        let info = async {
            anyhow::Ok(
                RedisStore::new(redis_config(url, &self.settings.common, &self.secrets)?)
                    .info()
                    .await?,
            )
        };
        let info = match info.await {
            Ok(info) => info,
            Err(error) => {
                return self.note(
                    "redis",
                    FAIL,
                    format_args!("{error:#}: check --redis and TRUNKLINE_REDIS_PASSWORD"),
                );
            }
        };
        let field = |name| info.get(name).map_or("", String::as_str);
        let number = |name| {
            field(name).split('.').next().and_then(|digits| digits.parse::<u64>().ok()).unwrap_or(0)
        };
        self.note("redis", OK, format_args!("version {} answers", field("redis_version")));
        let faults = [
            (number("redis_version") < 7, FAIL, "it is too old: use version 7 or later"),
            (number("arch_bits") < 64, FAIL, "its scripts cannot hold a time: use a 64-bit build"),
            (
                field("maxmemory_policy") != "noeviction",
                FAIL,
                "it would drop stored messages when it is full: set maxmemory-policy noeviction",
            ),
            (
                number("aof_enabled") == 0,
                WARN,
                "a restart would lose stored messages: set appendonly yes",
            ),
            (number("maxmemory") == 0, WARN, "it can grow until it is killed: set maxmemory"),
            (
                number("maxmemory") > 0 && number("used_memory") > number("maxmemory") / 10 * 9,
                WARN,
                "it is nearly full: raise maxmemory, or consume the spools",
            ),
        ];
        faults
            .into_iter()
            .filter(|(is_so, ..)| *is_so)
            .for_each(|(_, result, finding)| self.note("redis", result, finding));
    }

    fn check_certificates(&mut self) -> Option<Connector> {
        let (DoctorSettings { clients, tls, link_tls, .. }, mut certificates) =
            (self.settings, Certificates::new(&mut Registry::default()));
        let (connector, error) = link_tls
            .connector(&mut certificates)
            .map_or_else(|error| (None, Some(error)), |connector| (connector, None));
        let errors = [
            error,
            clients.tls.acceptor(&mut certificates, clients.lime.lime_listen.is_some()).err(),
            tls.acceptors(&mut certificates).err(),
        ];
        errors
            .into_iter()
            .flatten()
            .for_each(|error| self.note("certificates", FAIL, format_args!("{error:#}")));
        for purpose in ["client", "grpc", "link"] {
            let Some(expiry) = certificates.expiry(purpose) else { continue };
            let left = (UNIX_EPOCH + Duration::from_secs(expiry.unsigned_abs()))
                .duration_since(SystemTime::now());
            match left.unwrap_or_default().as_secs() / (24 * 3600) {
                days @ ..14 => self.note(
                    "certificates",
                    WARN,
                    format_args!(
                        "the {purpose} certificate expires in {days} days: replace its files"
                    ),
                ),
                days => self.note(
                    "certificates",
                    OK,
                    format_args!("the {purpose} certificate is good for {days} days"),
                ),
            }
        }
        connector
    }

    fn check_descriptors(&mut self) {
        const FIX: &str =
            "raise the hard limit, with LimitNOFILE= in systemd or ulimits in Compose";
        match (raise_descriptor_limit().unwrap_or(u64::MAX), self.settings.clients.max_connections)
        {
            (limit, Some(wanted)) if wanted as u64 >= limit => self.note(
                "descriptors",
                FAIL,
                format_args!("{limit} are too few for max-connections ({wanted}): {FIX}"),
            ),
            (limit @ ..65_536, None) => self.note(
                "descriptors",
                WARN,
                format_args!("a node here can hold under {limit} clients: {FIX}"),
            ),
            (limit, _) => self.note("descriptors", OK, format_args!("the limit is {limit}")),
        }
    }

    async fn check_links(&mut self, tls: Option<Connector>) {
        let (Some(secret), Ok(id), [_, ..]) = (
            self.secrets.get(SecretName::Cluster).cloned(),
            "doctor".parse(),
            &self.settings.router[..],
        ) else {
            return self.note("links", SKIPPED, "give --router and the cluster secret to try them");
        };
        let credentials = LinkCredentials { id: &id, secret: &secret, tls: tls.as_ref() };
        for name in &self.settings.router {
            let addresses = lookup_host(name).await.map(Vec::from_iter).unwrap_or_default();
            if addresses.is_empty() {
                self.note("links", FAIL, format_args!("{name} does not resolve: check --router"));
            }
            for address in addresses {
                match credentials
                    .probe(name.rsplit_once(':').map_or(name, |(host, _)| host), address)
                    .await
                {
                    Ok(()) => {
                        self.note("links", OK, format_args!("the router at {address} takes one"))
                    }
                    Err(why) => self.note(
                        "links",
                        FAIL,
                        format_args!(
                            "{address}: {why}: check that router's --link-listen, secret and TLS"
                        ),
                    ),
                }
            }
        }
    }

    async fn check_cluster(&mut self) {
        let Some(address) = &self.settings.api else {
            return self.note("cluster", SKIPPED, "give --api to ask a router about it");
        };
        let failure = match remote::backend(address, &self.settings.api_ca, &self.secrets) {
            Ok(backend) => {
                self.ask_router(backend.relay()).await.err().map(|status| explain(&status, address))
            }
            Err(error) => Some(format!("{error:#}")),
        };
        failure.into_iter().for_each(|why| self.note("cluster", FAIL, why));
    }

    async fn ask_router(&mut self, mut relay: Relay) -> Result<(), Status> {
        let nodes = relay.list_nodes(ListNodesRequest {}).await?.into_inner().nodes;
        self.note(
            "cluster",
            if nodes.is_empty() { WARN } else { OK },
            format_args!("nodes alive: {}", nodes.len()),
        );
        for node in nodes.iter().filter(|node| !node.linked) {
            self.note(
                "cluster",
                FAIL,
                format_args!("node {} has no link to this router: its log says why", node.id),
            );
        }
        for spool in relay.list_spools(ListSpoolsRequest {}).await?.into_inner().spools {
            let service = &spool.service;
            if spool.fullness > 0.5 {
                self.note(
                    "cluster",
                    WARN,
                    format_args!(
                        "the spool of {service} is over half full: start or add consumers"
                    ),
                );
            }
            if spool.dead_letters > 0 {
                self.note(
                    "cluster",
                    WARN,
                    format_args!(
                        "{service} has dead letters: see `trunkline spool {service} --dead`"
                    ),
                );
            }
        }
        Ok(())
    }

    fn note(&mut self, check: &str, result: &str, finding: impl Display) {
        self.findings
            .push(json!({ "check": check, "result": result, "finding": finding.to_string() }));
    }
}

const OK: &str = "ok";
const WARN: &str = "warn";
const FAIL: &str = "FAIL";
const SKIPPED: &str = "skipped";
