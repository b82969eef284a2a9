"""Training. It only proposes: the prover decides."""
