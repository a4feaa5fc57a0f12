//! The Beacon API behind a reverse proxy, and our clients with and without TLS.

use std::fs;
use std::path::Path;
use std::process::Command;

use reqwest::blocking::Body;
use serde_json::json;

use crate::bad_input::expect_failure;
use crate::harness::*;
use crate::proposals::events;

/// Makes `file` all that the command trusts, in place of the system's certificates.
fn trust_only(command: &mut Command, file: &Path) {
    command
        .env("SSL_CERT_FILE", file)
        .env_remove("SSL_CERT_DIR");
}

#[test]
fn only_an_https_url_needs_certificates() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    run(&mut wonderboom_in(
        dir.path(),
        &format!("genesis --testnet-dir net {SMALL}"),
    ));
    fs::write(dir.path().join("jwt"), "07".repeat(32)).unwrap();
    fs::write(dir.path().join("none.pem"), "").unwrap();
    let [nobody] = free_ports();
    for (scheme, cause) in [("http", "Connection refused"), ("https", "CA certificates")] {
        let flags = format!(
            "bn --testnet-dir net --datadir bn --port 0 --http-port 0 --execution-jwt jwt \
             --execution-endpoint 127.0.0.1:{nobody} --checkpoint-sync-url {scheme}://127.0.0.1:{nobody}"
        );
        let mut command = wonderboom_in(dir.path(), &flags);
        trust_only(&mut command, &dir.path().join("none.pem"));
        expect_failure(&mut command, 1, cause);

        let flags = format!(
            "genesis --testnet-dir other {SMALL} --execution-jwt jwt \
             --execution-endpoint {scheme}://127.0.0.1:{nobody}"
        );
        let mut command = wonderboom_in(dir.path(), &flags);
        trust_only(&mut command, &dir.path().join("none.pem"));
        expect_failure(&mut command, 1, cause);
    }
}

/// Serves `upstream` under `/node/`, with every proxy setting at its default.
fn start_nginx(dir: &Path, upstream: &str, port: u16, tls_port: u16) -> Running {
    let certificate = "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem \
        -subj /CN=proxy -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    run(Command::new("openssl")
        .args(certificate.split_whitespace())
        .current_dir(dir));
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {kind};"))
        .concat();
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}}
        http {{
            access_log off; {temporary}
            server {{
                listen 127.0.0.1:{port};
                listen 127.0.0.1:{tls_port} ssl;
                ssl_certificate cert.pem;
                ssl_certificate_key key.pem;
                location /node/ {{ proxy_pass {upstream}/; }}
            }}
        }}"
    );
    fs::write(dir.join("nginx.conf"), config).unwrap();
    let flags = ["-c", "nginx.conf", "-e", "nginx.log", "-p"];
    spawn(Command::new("nginx").args(flags).arg(dir))
}

#[test]
#[ignore = "needs nginx and openssl: run `make interop`"]
fn interop_nginx_with_its_default_settings_carries_the_api() {
    let _turn = take_turn();
    let dir = tempfile::tempdir().unwrap();
    let flags = "--validators 256 --preset minimal --slot-seconds 2 --nodes 1 --fork-epoch 1";
    let mut devnet = Devnet::start(&dir.path().join("devnet"), flags);
    let [port, tls_port, new_port] = free_ports();
    let _nginx = start_nginx(dir.path(), devnet.text(0, "beacon_api"), port, tls_port);
    let url = format!("http://127.0.0.1:{port}/node");
    let tls_url = format!("https://127.0.0.1:{tls_port}/node/");
    let certificate = dir.path().join("cert.pem");
    wait_for("nginx", || fetch(&format!("{url}/eth/v1/node/version")));

    // From here on, all duties on both sides of the fork go through the proxy.
    devnet.kill(0, "validator_client");
    let mut command = devnet.command_with(0, "validator_client", "--beacon-nodes", &tls_url);
    trust_only(&mut command, &certificate);
    let validator_client = spawn(&mut command);

    // A buffer would hold an event back until those of many later slots had filled it.
    let block = events(&url, "block").next().unwrap();
    assert!(devnet.now() <= number(&block["slot"]) + 1);
    check_requests(&url);
    devnet.until(30, |line| line.finalized_slot > 8 && line.is_whole());

    let join = |trusted: &Path| {
        let flags = format!(
            "bn --testnet-dir devnet/testnet --datadir new --port 0 --http-port {new_port} \
             --checkpoint-sync-url {tls_url}"
        );
        let mut command = wonderboom_in(dir.path(), &flags);
        trust_only(&mut command, trusted);
        command
    };
    let stranger = "req -x509 -newkey rsa:2048 -nodes -keyout other.key -out other.pem -subj /CN=x";
    run(Command::new("openssl")
        .args(stranger.split_whitespace())
        .current_dir(dir.path()));
    expect_failure(
        &mut join(&dir.path().join("other.pem")),
        1,
        "invalid peer certificate",
    );
    let new_node = spawn(&mut join(&certificate));
    let finality = wait_for("the new node", || {
        fetch(&format!(
            "http://127.0.0.1:{new_port}/wonderboom/v1/finality"
        ))
    });
    assert!(number(&finality["head"]["slot"]) > 8);
    drop(new_node);
    drop(validator_client);
    devnet.interrupt();
}

fn check_requests(url: &str) {
    let state = format!("{url}/eth/v2/debug/beacon/states/genesis");
    let accept = "application/json;q=0.5, application/octet-stream";
    let whole = client()
        .get(&state)
        .header("accept", accept)
        .send()
        .unwrap();
    let head = client()
        .head(&state)
        .header("accept", accept)
        .send()
        .unwrap();
    for response in [&whole, &head] {
        assert_eq!(
            response.headers()["content-type"],
            "application/octet-stream"
        );
        assert_eq!(response.headers()["eth-consensus-version"], "fulu");
        assert_eq!(response.headers()["vary"], "accept");
    }
    assert_eq!(
        head.headers()["content-length"],
        whole.bytes().unwrap().len().to_string()
    );

    // A body from a reader has no known length, so it is sent in chunks.
    let chunked = client()
        .post(format!(
            "{url}/eth/v1/beacon/states/genesis/validator_balances"
        ))
        .header("content-type", "application/json")
        .body(Body::new(&br#"["7"]"#[..]));
    assert_eq!(
        answer(chunked).1["data"],
        json!([{"index": "7", "balance": "32000000000"}])
    );
}
