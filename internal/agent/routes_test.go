package agent

// RouteMethods gives the test of the OpenAPI file the method of each path that is served.
func RouteMethods() map[string]string {
	methods := map[string]string{}
	for path, route := range routes {
		methods[path] = route.method
	}
	return methods
}
