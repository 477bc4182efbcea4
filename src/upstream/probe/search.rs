//! Looks for a text in a body that comes in pieces.

pub struct Search<'a> {
    text: &'a str,
    /// The last bytes so far, which may be the start of the text.
    tail: Vec<u8>,
}

impl<'a> Search<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, tail: Vec::new() }
    }

    /// Whether the text ends in this piece.
    pub fn is_found_with(&mut self, piece: &[u8]) -> bool {
        self.tail.extend_from_slice(piece);
        // Replacing bytes that are not UTF-8 leaves every whole character as it is.
        let is_found = String::from_utf8_lossy(&self.tail).contains(self.text);
        let kept = self.text.len().saturating_sub(1);
        self.tail.drain(..self.tail.len().saturating_sub(kept));
        is_found
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_search_of_the_whole_body_however_that_is_cut() {
        let mut rng = fastrand::Rng::with_seed(7);
        let mut matches = 0;
        for _ in 0..5000 {
            let text: String =
                (0..rng.usize(1..4)).map(|_| rng.choice(['a', 'b', 'é']).unwrap()).collect();
            let body: Vec<u8> =
                (0..rng.usize(..40)).map(|_| *rng.choice(b"ab\xc3\xa9\xe2").unwrap()).collect();
            let expected = body.windows(text.len()).any(|window| window == text.as_bytes());
            let mut search = Search::new(&text);
            let is_found = body.chunks(rng.usize(1..9)).any(|piece| search.is_found_with(piece));
            assert_eq!(is_found, expected, "{text} in {body:?}");
            matches += usize::from(is_found);
        }
        assert!((1000..4000).contains(&matches), "{matches}");
    }
}
