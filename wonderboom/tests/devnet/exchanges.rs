//! Records HTTP requests with their answers, and checks them against an OpenAPI definition.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::harness::{answer, client, node_js, run};

/// Requests with their answers, to be checked against a definition.
pub(crate) struct Exchanges {
    pub(crate) url: String,
    pub(crate) token: String,
    pub(crate) recorded: Vec<Value>,
}

impl Exchanges {
    pub(crate) fn with(url: &str) -> Self {
        Self {
            url: url.into(),
            token: String::new(),
            recorded: Vec::new(),
        }
    }

    #[track_caller]
    pub(crate) fn send(
        &mut self,
        method: &str,
        path: &str,
        body: Option<Value>,
        expected: u16,
    ) -> Value {
        let mut request = client()
            .request(
                method.to_uppercase().parse().unwrap(),
                format!("{}{path}", self.url),
            )
            .bearer_auth(&self.token);
        if let Some(body) = &body {
            request = request.json(body);
        }
        let (status, body) = answer(request);
        assert_eq!(status, expected, "{path}: {body}");
        self.recorded
            .push(json!({"method": method, "path": path, "status": status, "body": body}));
        body
    }

    #[track_caller]
    pub(crate) fn get(&mut self, path: &str) -> Value {
        self.send("get", path, None, 200)["data"].take()
    }

    #[track_caller]
    pub(crate) fn post(&mut self, path: &str, body: Value) -> Value {
        self.send("post", path, Some(body), 200)["data"].take()
    }

    /// Returns the definition's routes that were not tried.
    pub(crate) fn check(&self, definition: &Path) -> String {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, json!(self.recorded).to_string()).unwrap();
        run(node_js("schemas.js")
            .arg(definition)
            .stdin(fs::File::open(&file).unwrap()))
    }

    /// Checks against an official definition, under the folder that `API_SPECS` names.
    pub(crate) fn check_standard(&self, file: &str) -> String {
        let folder = std::env::var_os("API_SPECS").expect("API_SPECS is not set");
        let definition = Path::new(&folder).join(file);
        assert!(definition.exists(), "{} is missing", definition.display());
        self.check(&definition)
    }
}
