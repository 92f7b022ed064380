//! The fields of a camera's JSON that are meant for pictures, so that one which holds none is noticed.

use serde_json::Value;

const WORDS: [&str; 7] = ["image", "img", "picture", "photo", "snapshot", "jpg", "jpeg"];
const ENDINGS: [&str; 6] = ["base64", "b64", "data", "bytes", "content", "s"];
/// No name, format or id is this long.
const SHORTEST_PICTURE: usize = 256;

/// Such as `image2` or `sceneImageData`, and not `imageUrl`. Returns it without its number.
pub fn picture_name(name: &str) -> Option<String> {
    let mut name = name.to_lowercase().replace(['_', '-'], "");
    if let Some(ending) = ENDINGS.iter().find(|ending| name.ends_with(**ending)) {
        name.truncate(name.len() - ending.len());
    }
    let name = name.trim_end_matches(|letter: char| letter.is_ascii_digit());
    (name == "file" || WORDS.iter().any(|word| name.ends_with(word))).then(|| name.into())
}

/// Each with its text, which is empty for null.
fn picture_fields(json: &Value) -> Vec<(String, &str)> {
    let (mut fields, mut open) = (Vec::new(), vec![(None, json)]);
    while let Some((name, value)) = open.pop() {
        match (value, name) {
            (Value::Object(entries), _) => {
                open.extend(entries.iter().map(|(key, value)| (picture_name(key), value)))
            }
            (Value::Array(items), name) => {
                let items = items.iter().filter(|item| !item.is_number());
                open.extend(items.map(|item| (name.clone(), item)))
            }
            (Value::String(text), Some(name)) => fields.push((name, text.as_str())),
            (Value::Null, Some(name)) => fields.push((name, "")),
            _ => {}
        }
    }
    fields
}

/// Whether one of several views is empty, or all are. An empty field of another name beside a picture is
/// only one that the camera does not use, such as the cut-out of a plate.
pub fn lacks_a_picture(json: &Value) -> bool {
    let (filled, mut empty): (Vec<_>, Vec<_>) =
        picture_fields(json).into_iter().partition(|(_, text)| !text.is_empty());
    empty.retain(|(name, _)| filled.is_empty() || filled.iter().any(|(other, _)| other == name));
    !empty.is_empty()
}

/// For JSON whose pictures have been taken out.
pub fn has_unreadable_picture(json: &Value) -> bool {
    let is_encoded = |text: &str| text.len() >= SHORTEST_PICTURE && !text.starts_with("http");
    picture_fields(json).iter().any(|(_, text)| is_encoded(text))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_a_field_that_is_meant_for_a_picture_can_lack_one() {
        for (json, is_lacking) in [
            (json!({"image": ""}), true),
            (json!({"result": {"sceneImageBase64": null}}), true),
            (json!({"image1": "x", "image_2": ""}), true),
            (json!({"images": ["x", ""]}), true),
            (json!({"image": "x", "plateImage": ""}), false),
            (json!({"imageUrl": "", "image_format": "", "profile": ""}), false),
        ] {
            assert_eq!(lacks_a_picture(&json), is_lacking, "{json}");
        }
    }
}
