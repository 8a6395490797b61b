//! Edmonds's blossom algorithm, with a preference among the vertices.

/// The largest set of edges with no vertex in common, and of those, the one that covers the earliest
/// of `vertices`, which lists every vertex that has an edge.
///
/// The sets of vertices that a matching can cover form a matroid, so taking them greedily is optimal
/// for any weights that rise along `vertices`.
pub(super) fn maximum_matching(
    neighbours: &[Vec<usize>],
    vertices: &[usize],
) -> Vec<(usize, usize)> {
    let count = neighbours.len();
    let mut search = Search {
        neighbours,
        vertices,
        mates: vec![None; count],
        settled: vec![false; count],
        parents: vec![None; count],
        bases: vec![0; count],
    };
    for &vertex in vertices {
        search.settled[vertex] = true;
        if search.mates[vertex].is_none() {
            search.cover(vertex);
        }
    }
    let edge = |&vertex: &usize| {
        search.mates[vertex]
            .filter(|&mate| vertex < mate)
            .map(|mate| (vertex, mate))
    };
    vertices.iter().filter_map(edge).collect()
}

struct Search<'a> {
    neighbours: &'a [Vec<usize>],
    vertices: &'a [usize],
    mates: Vec<Option<usize>>,
    /// The vertices that have had their turn. One that is covered must stay so.
    settled: Vec<bool>,
    /// The way back to the root, over an unmatched edge.
    parents: Vec<Option<usize>>,
    /// The base of the blossom that holds each vertex.
    bases: Vec<usize>,
}

impl Search<'_> {
    /// Covers `root` if an alternating path leads to a free vertex, or to one that may be freed.
    fn cover(&mut self, root: usize) {
        for &vertex in self.vertices {
            (self.parents[vertex], self.bases[vertex]) = (None, vertex);
        }
        // The vertices at an even distance from the root, in the order found.
        let mut outer = vec![root];
        let mut visited = 0;
        while let Some(&vertex) = outer.get(visited) {
            visited += 1;
            if !self.settled[vertex] {
                let mate = self.mates[vertex].take();
                return self.flip_path(mate);
            }
            for &next in &self.neighbours[vertex] {
                if self.bases[vertex] == self.bases[next] || self.mates[vertex] == Some(next) {
                    continue;
                }
                if outer.contains(&next) {
                    self.shrink_blossom(vertex, next, &mut outer);
                } else if self.parents[next].is_none() {
                    self.parents[next] = Some(vertex);
                    match self.mates[next] {
                        Some(mate) => outer.push(mate),
                        None => return self.flip_path(Some(next)),
                    }
                }
            }
        }
    }

    /// Swaps the matched and unmatched edges between `end` and the root.
    fn flip_path(&mut self, mut end: Option<usize>) {
        while let Some(vertex) = end
            && let Some(parent) = self.parents[vertex]
        {
            end = self.mates[parent].replace(vertex);
            self.mates[vertex] = Some(parent);
        }
    }

    /// The edge from `left` to `right` closes an odd cycle, all of whose vertices become outer.
    fn shrink_blossom(&mut self, left: usize, right: usize, outer: &mut Vec<usize>) {
        let left_path: Vec<usize> = self.bases_to_root(left).collect();
        let Some(base) = self
            .bases_to_root(right)
            .find(|base| left_path.contains(base))
        else {
            return;
        };
        let mut swallowed = Vec::new();
        for (mut vertex, mut across) in [(left, right), (right, left)] {
            while self.bases[vertex] != base
                && let Some(mate) = self.mates[vertex]
                && let Some(above) = self.parents[mate]
            {
                swallowed.extend([self.bases[vertex], self.bases[mate]]);
                self.parents[vertex] = Some(across);
                (vertex, across) = (above, mate);
            }
        }
        for &vertex in self.vertices {
            if swallowed.contains(&self.bases[vertex]) {
                self.bases[vertex] = base;
                if !outer.contains(&vertex) {
                    outer.push(vertex);
                }
            }
        }
    }

    fn bases_to_root(&self, vertex: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(self.bases[vertex]), |&base| {
            Some(self.bases[self.parents[self.mates[base]?]?])
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Vertex 0 outweighs all later ones together, and so on down.
    fn weight((first, second): (usize, usize)) -> u32 {
        (1 << 15 >> first) + (1 << 15 >> second)
    }

    fn best_by_brute_force(edges: &[(usize, usize)], covered: u32) -> (usize, u32) {
        let Some((&edge, rest)) = edges.split_first() else {
            return (0, 0);
        };
        let without = best_by_brute_force(rest, covered);
        if covered & weight(edge) != 0 {
            return without;
        }
        let (count, total) = best_by_brute_force(rest, covered | weight(edge));
        without.max((count + 1, total + weight(edge)))
    }

    #[test]
    fn matching_is_the_largest_and_covers_the_earliest_vertices() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..3000 {
            let vertices: Vec<usize> = (0..random.usize(2..13)).collect();
            let pairs = vertices
                .iter()
                .flat_map(|&second| (0..second).map(move |first| (first, second)));
            let mut edges: Vec<_> = pairs
                .filter(|_| random.usize(..vertices.len()) < 3)
                .collect();
            random.shuffle(&mut edges);
            let mut neighbours = vec![Vec::new(); vertices.len()];
            for &(first, second) in &edges {
                neighbours[first].push(second);
                neighbours[second].push(first);
            }
            let found = maximum_matching(&neighbours, &vertices);
            assert!(found.iter().all(|edge| edges.contains(edge)));
            let total = found.iter().copied().map(weight).sum();
            assert_eq!(
                (found.len(), total),
                best_by_brute_force(&edges, 0),
                "{edges:?}"
            );
        }
    }
}
