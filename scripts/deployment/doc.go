// Package deployment holds the tests of what a deployment does to the library:
// a failover, a role with few grants, data that an earlier release wrote, and
// that release running beside this one.
package deployment
