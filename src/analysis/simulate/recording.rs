//! Requests in memory, at four bytes each beside the distinct ones.

use std::collections::HashMap;

#[derive(Default)]
pub struct Recording {
    /// The number of each distinct key and object.
    numbers: HashMap<(Vec<u8>, u64), u32>,
    requests: Vec<u32>,
}

impl Recording {
    pub fn len(&self) -> usize {
        self.requests.len()
    }

    pub fn add(&mut self, key: &[u8], object: u64) {
        // Memory would run out long before the numbers do.
        let next = self.numbers.len() as u32;
        self.requests.push(*self.numbers.entry((key.to_vec(), object)).or_insert(next));
    }

    /// Gives each request's place in the recording, its key and its object.
    pub fn replay(self, mut each: impl FnMut(usize, &[u8], u64)) {
        let mut distinct: Vec<_> = self.numbers.into_iter().collect();
        distinct.sort_unstable_by_key(|&(_, number)| number);
        for (place, number) in self.requests.into_iter().enumerate() {
            let ((key, object), _) = &distinct[number as usize];
            each(place, key, *object);
        }
    }
}
