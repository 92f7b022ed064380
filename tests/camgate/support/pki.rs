use std::{
    path::{Path, PathBuf},
    process::Command,
};

use super::Run;

/// A private authority, with certificates for a server on loopback and for a client.
pub struct Pki(PathBuf);

impl Pki {
    pub fn new(folder: &Path) -> Self {
        let leaf = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1";
        for (name, options) in [("ca", ""), ("server", leaf), ("client", leaf)] {
            let request = format!(
                "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN={name} -keyout {name}.key -out {name}.pem {options}"
            );
            Command::new("openssl").current_dir(folder).args(request.split_whitespace()).succeeds();
        }
        Self(folder.into())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.join(name).display().to_string()
    }
}
