// Package deployment holds the tests of what a deployment does to the library:
// a failover, a role with few grants, and data that an earlier release wrote.
package deployment
