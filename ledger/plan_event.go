package ledger

// The kinds of event that plans add.
const (
	// EventPlan says that the plan whose ID is Key is "done", "stuck" or
	// "postponed" at the step Name, after Count failed attempts; or that its
	// executor met an "error".
	EventPlan EventKind = "plan"
	// EventBacklog follows each sweep in a process that has submitted or executed
	// plans: Count are "pending", or "stuck", over all tenants, and Duration is the
	// age of the oldest.
	EventBacklog EventKind = "backlog"
)
