//! A zero after each 0xFF. It keeps the order of keys, and no other byte can then follow a 0xFF.

pub fn escaped(bytes: &[u8]) -> Vec<u8> {
    let mut escaped = Vec::with_capacity(bytes.len() + 4);
    let mut start = 0;
    for at in memchr::memchr_iter(u8::MAX, bytes) {
        escaped.extend_from_slice(&bytes[start..=at]);
        escaped.push(0);
        start = at + 1;
    }
    escaped.extend_from_slice(&bytes[start..]);
    escaped
}

pub fn unescaped(escaped: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(escaped.len());
    let mut start = 0;
    for at in memchr::memmem::find_iter(escaped, &[u8::MAX, 0]) {
        bytes.extend_from_slice(&escaped[start..=at]);
        start = at + 2;
    }
    bytes.extend_from_slice(&escaped[start..]);
    bytes
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn bytes() -> impl Strategy<Value = Vec<u8>> {
        prop::collection::vec(prop::sample::select(&[0, 1, 254, 255][..]), 0..8)
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn bytes_come_back_and_keep_their_order(a in bytes(), b in bytes()) {
            prop_assert_eq!(&unescaped(&escaped(&a)), &a);
            prop_assert_eq!(escaped(&a).cmp(&escaped(&b)), a.cmp(&b));
            prop_assert!(escaped(&a).windows(2).all(|pair| pair[0] != 255 || pair[1] == 0));
        }
    }
}
