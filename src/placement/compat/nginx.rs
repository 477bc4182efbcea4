//! nginx's `hash KEY consistent`.

use super::super::member::Active;
use super::super::{Algorithm, ring::Ring};
use super::widen;

pub const POINTS: u32 = 160;

/// A point is the CRC-32 of the host, a zero byte, the port and the point before it.
pub fn build(active: &[Active]) -> impl Algorithm + use<> {
    let mut points = Vec::new();
    for member in active {
        let (host, port) = (member.name.rsplit_once(':'))
            .filter(|(_, port)| port.bytes().all(|byte| byte.is_ascii_digit()))
            .unwrap_or((member.name, ""));
        let mut base = crc32fast::Hasher::new();
        base.update(format!("{host}\0{port}").as_bytes());
        let mut point = 0u32;
        for _ in 0..member.weight * POINTS {
            let mut hasher = base.clone();
            hasher.update(&point.to_le_bytes());
            point = hasher.finalize();
            points.push((widen(point), member.index));
        }
    }
    Ring::new(points, |key: &[u8]| widen(crc32fast::hash(key)))
}
