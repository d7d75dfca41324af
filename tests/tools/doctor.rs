//! `trunkline doctor` finds each fault, and says what to do.

use super::{command, finish, json_lines};
use crate::rig::{CLUSTER_SECRET, Certs, Cluster, free_port, loopback};

/// Each finding, as `CHECK RESULT: TEXT`.
async fn examine(cluster: &Cluster, changes: &[(&str, &str)], code: i32) -> String {
    let mut doctor = command(cluster, "doctor --json");
    doctor
        .env("TRUNKLINE_REDIS", &cluster.redis.url())
        .env("TRUNKLINE_CLUSTER_SECRET", CLUSTER_SECRET)
        .env("TRUNKLINE_ROUTER", &loopback(cluster.routers[0].link));
    for (name, value) in changes {
        doctor.env(&format!("TRUNKLINE_{name}"), value);
    }
    let rows = json_lines(&finish(&mut doctor, code).await);
    rows.iter()
        .map(|row| {
            format!("{} {}: {}\n", row["check"], row["result"], row["finding"]).replace('"', "")
        })
        .collect()
}

#[tokio::test]
async fn a_sound_cluster_passes_and_each_fault_is_named() {
    let (cluster, mut certs) = (Cluster::of(1, 1).start().await, Certs::new().await);
    let sound = examine(&cluster, &[], 0).await;
    for finding in
        ["settings ok", "redis ok", "links ok", "cluster ok: nodes alive: 1", "set maxmemory"]
    {
        assert!(sound.contains(finding), "{sound}");
    }

    let (nowhere, pem, key) =
        (loopback(free_port()), certs.expired().path("expired.pem"), certs.path("expired.key"));
    let no_redis = format!("redis://{nowhere}");
    for (changes, check, advice) in [
        (&[("REDIS", no_redis.as_str())][..], "redis", "--redis"),
        (&[("CLUSTER_SECRET", "another")], "links", "secret"),
        (&[("ROUTER", &nowhere)], "links", "--link-listen"),
        (&[("API_KEY", "another")], "cluster", "TRUNKLINE_API_KEY"),
        (&[("MAX_CONNECTIONS", "4000000000")], "descriptors", "LimitNOFILE"),
        (&[("GRPC_CERT", &pem), ("GRPC_KEY", &key)], "certificates", "expired"),
    ] {
        let findings = examine(&cluster, changes, 1).await;
        let failures: Vec<_> = findings.lines().filter(|line| line.contains(" FAIL:")).collect();
        assert!(
            matches!(failures[..], [only] if only.starts_with(check) && only.contains(advice)),
            "{changes:?}\n{findings}"
        );
    }
}
