//! One Compose project, on loopback ports of its own. It is taken down when dropped.

use std::process::Command;

use crate::rig::{free_port, loopback, project};

pub struct Project {
    name: String,
    pub websocket: u16,
    pub tls: u16,
    pub lime: u16,
    pub grpc: u16,
    pub admin: u16,
    pub env: Vec<(&'static str, String)>,
}

impl Project {
    pub fn new() -> Self {
        assert!(
            std::env::var("RELAY_IMAGE").is_ok(),
            "tests/compose/run builds the images that this needs"
        );
        let [websocket, tls, lime, grpc, admin] = [(); 5].map(|()| free_port());
        let env = vec![
            ("WEBSOCKET_PORT", loopback(websocket)),
            ("TLS_PORT", loopback(tls)),
            ("LIME_PORT", loopback(lime)),
            ("GRPC_PORT", grpc.to_string()),
            ("ADMIN_PORT", admin.to_string()),
        ];
        Self {
            name: format!("trunkline-test-{}-{admin}", std::process::id()),
            websocket,
            tls,
            lime,
            grpc,
            admin,
            env,
        }
    }

    pub fn compose(&self, arguments: &str) -> String {
        output(self.command().args(arguments.split(' ')))
    }

    /// The ids of a service's containers.
    pub fn containers(&self, service: &str) -> Vec<String> {
        let labels = format!(
            "--filter label=com.docker.compose.project={} --filter label=com.docker.compose.service={service}",
            self.name
        );
        docker(&format!("ps -aq {labels}")).lines().map(str::to_owned).collect()
    }

    pub fn network(&self) -> String {
        format!("{}_default", self.name)
    }

    /// All of its containers, networks and volumes.
    pub fn leftovers(&self) -> String {
        ["ps -aq", "network ls -q", "volume ls -q"]
            .map(|list| {
                docker(&format!("{list} --filter label=com.docker.compose.project={}", self.name))
            })
            .concat()
    }

    fn command(&self) -> Command {
        let has_v2 = Command::new("docker")
            .args(["compose", "version"])
            .output()
            .is_ok_and(|output| output.status.success());
        let mut command = Command::new(if has_v2 { "docker" } else { "docker-compose" });
        command
            .args(has_v2.then_some("compose"))
            .args(["-p", &self.name, "-f"])
            .arg(project("docker-compose.yml"));
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("TRUNKLINE_")) {
            command.env_remove(name);
        }
        command.envs(self.env.clone()).env("COMPOSE_HTTP_TIMEOUT", "300");
        command
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = self.command().args(["logs", "--no-color", "--tail", "20"]).status();
        }
        let _ = self.command().args(["down", "--volumes", "--timeout", "1"]).output();
    }
}

pub fn docker(arguments: &str) -> String {
    output(Command::new("docker").args(arguments.split(' ')))
}

fn output(command: &mut Command) -> String {
    let output = tokio::task::block_in_place(|| command.output()).unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}
