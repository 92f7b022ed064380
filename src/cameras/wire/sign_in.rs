//! Basic and Digest sign-ins (RFC 7617 and 7616), from challenges however they are spelled.

use std::collections::BTreeMap;

use base64::{Engine, engine::general_purpose::STANDARD};
use sha2::{Digest as _, Sha256, Sha512_256};

use super::head::{as_bytes, as_wire_text};

pub enum SignIn {
    Basic,
    Digest(Digest),
}

pub struct Digest {
    /// The challenge's own, by their names in lower case.
    fields: BTreeMap<String, String>,
    hash: fn(&[u8]) -> String,
    /// `-sess` algorithms mix the nonces into the secret.
    is_per_session: bool,
    uses: u32,
}

impl SignIn {
    /// Those of a `WWW-Authenticate` header's challenges that can be met.
    pub fn offered_in(header: &str) -> Vec<Self> {
        let mut offered = Vec::new();
        for (scheme, fields) in challenges(header) {
            match scheme.as_str() {
                "basic" => offered.push(Self::Basic),
                "digest" => offered.extend(Digest::new(fields).map(Self::Digest)),
                _ => {}
            }
        }
        offered
    }

    /// The value of an `Authorization` header.
    pub fn answer(
        &mut self,
        (username, password): (&str, &str),
        method: &str,
        uri: &str,
    ) -> String {
        match self {
            Self::Basic => format!("Basic {}", STANDARD.encode(format!("{username}:{password}"))),
            Self::Digest(digest) => {
                let client_nonce = hex::encode(rand::random::<[u8; 8]>());
                let login = (as_wire_text(username), as_wire_text(password));
                digest.answer((&login.0, &login.1), method, uri, &client_nonce)
            }
        }
    }
}

impl Digest {
    fn new(fields: BTreeMap<String, String>) -> Option<Self> {
        let algorithm = fields.get("algorithm").map_or("", String::as_str);
        let algorithm = algorithm.to_ascii_lowercase().replace(['-', '_', ' '], "");
        let hash: fn(&[u8]) -> String = match algorithm.trim_end_matches("sess") {
            "" | "md5" => |bytes| hex::encode(fast_md5::digest(bytes)),
            "sha256" => |bytes| hex::encode(Sha256::digest(bytes)),
            "sha512256" => |bytes| hex::encode(Sha512_256::digest(bytes)),
            _ => return None,
        };
        Some(Self { fields, hash, is_per_session: algorithm.ends_with("sess"), uses: 0 })
    }

    /// The fields are in curl's order and quoting, which is what firmware is tested with.
    fn answer(
        &mut self,
        (username, password): (&str, &str),
        method: &str,
        uri: &str,
        client_nonce: &str,
    ) -> String {
        self.uses = self.uses.wrapping_add(1);
        let hash = |parts: &[&str]| (self.hash)(&as_bytes(&parts.join(":")));
        let field = |name| self.fields.get(name).map_or("", String::as_str);
        let (realm, nonce, count) = (field("realm"), field("nonce"), format!("{:08x}", self.uses));

        let mut secret = hash(&[username, realm, password]);
        if self.is_per_session {
            secret = hash(&[&secret, nonce, client_nonce]);
        }
        let protection = match field("qop").to_ascii_lowercase().trim() {
            "" => None,
            "auth-int" => Some("auth-int"),
            _ => Some("auth"),
        };
        let request = match protection {
            Some("auth-int") => hash(&[method, uri, &hash(&[])]),
            _ => hash(&[method, uri]),
        };

        let mut answer = vec![
            quoted("username", username),
            quoted("realm", realm),
            quoted("nonce", nonce),
            quoted("uri", uri),
        ];
        let response = match protection {
            Some(qop) => {
                answer.extend([
                    quoted("cnonce", client_nonce),
                    format!("nc={count}"),
                    format!("qop={qop}"),
                ]);
                hash(&[&secret, nonce, &count, client_nonce, qop, &request])
            }
            None => hash(&[&secret, nonce, &request]),
        };
        answer.push(quoted("response", &response));
        if let Some(opaque) = self.fields.get("opaque") {
            answer.push(quoted("opaque", opaque));
        }
        if !field("algorithm").is_empty() {
            answer.push(format!("algorithm={}", field("algorithm")));
        }
        format!("Digest {}", answer.join(", "))
    }
}

fn quoted(name: &str, value: &str) -> String {
    let escaped = value.replace('\\', "\\\\").replace('"', "\\\"").replace(['\r', '\n'], " ");
    format!("{name}=\"{escaped}\"")
}

/// Each scheme with its fields. Commas may be missing or doubled, and values unquoted.
fn challenges(header: &str) -> Vec<(String, BTreeMap<String, String>)> {
    let is_separator = |character: char| matches!(character, ' ' | '\t' | ',' | ';');
    let mut found: Vec<(String, BTreeMap<String, String>)> = Vec::new();
    let mut rest = header.trim_start_matches(is_separator);
    while !rest.is_empty() {
        let end = rest.find(|next| is_separator(next) || next == '=').unwrap_or(rest.len());
        let word = rest[..end].to_ascii_lowercase();
        rest = rest[end..].trim_ascii_start();
        if let Some(after) = rest.strip_prefix('=') {
            let value;
            (value, rest) = take_value(after.trim_ascii_start());
            if let Some((_, fields)) = found.last_mut() {
                fields.insert(word, value);
            }
        } else if ["basic", "digest", "bearer", "ntlm", "negotiate"].contains(&word.as_str()) {
            found.push((word, BTreeMap::new()));
        }
        rest = rest.trim_start_matches(is_separator);
    }
    found
}

fn take_value(text: &str) -> (String, &str) {
    let Some(text) = text.strip_prefix('"') else {
        let (value, rest) = text.split_at(text.find([',', ' ', ';']).unwrap_or(text.len()));
        return (value.into(), rest);
    };
    let (mut value, mut characters) = (String::new(), text.chars());
    while let Some(character) = characters.next() {
        match character {
            '"' => break,
            '\\' => value.extend(characters.next()),
            _ => value.push(character),
        }
    }
    (value, characters.as_str())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_answers_are_those_of_the_examples_in_rfc_7616() {
        for (algorithm, response) in [
            ("md5", "8ca523f5e9506fed4657c9700eebdbec"),
            ("SHA256", "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
        ] {
            let nonce = "7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v";
            let header = format!(
                "digest realm=\"http-auth@example.org\" qop=auth,auth-int,ALGORITHM={algorithm},nonce={nonce}"
            );
            let Some(SignIn::Digest(mut digest)) = SignIn::offered_in(&header).pop() else {
                panic!()
            };
            let client_nonce = "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ";
            let answer =
                digest.answer(("Mufasa", "Circle of Life"), "GET", "/dir/index.html", client_nonce);
            assert!(answer.contains(response), "{answer}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_value_comes_back_as_it_was_quoted(realm in "[ -ÿ]{0,30}", between in ",| |, |,,", junk in "[ -ÿ]{0,40}") {
            let header = ["Basic", "Digest", &quoted("Realm", &realm), "stale=FALSE"].join(&between);
            let found = challenges(&header);
            prop_assert_eq!((found.len(), &found[1].1["realm"]), (2, &realm));
            for mut sign_in in SignIn::offered_in(&format!("Digest {junk}")) {
                prop_assert!(!sign_in.answer(("a\r\n", "b"), "GET", "/").contains(['\r', '\n']));
            }
        }
    }
}
